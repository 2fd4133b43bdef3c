import type { Address } from "@podwire/shared/ip";
import { keyOf } from "../../api/object.ts";
import { type Finding, judge } from "../../api/policy/judge.ts";
import type { Direction } from "../../api/policy/network-policy.ts";
import type { Protocol } from "../../api/ports.ts";
import { findEnds, type Naming, type Place } from "./ends.ts";
import { type Route, routeOf } from "./route.ts";
import type { PolicySnapshot } from "./snapshot.ts";

export interface Question extends Naming {
  protocol: Protocol;
  port: number;
}

/** The verdict on a connection, which is also the output of `-o json`. */
export interface Explanation extends Record<Direction, Check> {
  allowed: boolean;
  from: Party;
  to: Party;
  protocol: Protocol;
  port: number;
  path: Route;
}

export interface Party {
  address: Address;
  pod?: string;
  node?: string;
}

export interface Check {
  allowed: boolean;
  reason: "not-a-pod" | "same-pod" | "own-node" | "not-isolated" | "rule" | "no-rule";
  policies: Finding[];
}

export function explain(snapshot: PolicySnapshot, question: Question): Explanation {
  const { from, to } = findEnds(snapshot, question);
  const { protocol, port } = question;
  const path = routeOf(snapshot, from, to);

  function check(direction: Direction): Check {
    const exempt = (reason: Check["reason"]): Check => ({ allowed: true, reason, policies: [] });
    if (!(direction === "egress" ? from : to).pod) return exempt("not-a-pod");
    if (path.by === "self") return exempt("same-pod");
    if (!from.pod && path.by === "local") return exempt("own-node");
    const labelsOf = (name: string) => snapshot.namespaces.get(name);
    const ends =
      direction === "egress"
        ? { from, to: asSeenFrom(from, to, snapshot) }
        : { from: asSeenFrom(to, from, snapshot), to };
    const { allowed, policies } = judge(snapshot.policies, labelsOf, { ...ends, protocol, port }, direction);
    return policies.length > 0 ? { allowed, reason: allowed ? "rule" : "no-rule", policies } : exempt("not-isolated");
  }

  const [egress, ingress] = [check("egress"), check("ingress")];
  const allowed = egress.allowed && ingress.allowed && path.by !== "none";
  return { allowed, from: partyOf(from), to: partyOf(to), protocol, port, path, egress, ingress };
}

/**
 * The peer as the judging node sees it. A node knows its own pods, and takes another node's for a pod only where the
 * address counts as that pod's.
 */
function asSeenFrom(judging: Place, peer: Place, { owners }: PolicySnapshot): Place {
  const owner = owners.get(peer.address.toString());
  const isKnown = peer.node === judging.node || (owner && peer.pod && keyOf(owner) === keyOf(peer.pod));
  return isKnown ? peer : { ...peer, pod: undefined };
}

function partyOf({ address, pod, node }: Place): Party {
  return { address, pod: pod && keyOf(pod), node };
}
