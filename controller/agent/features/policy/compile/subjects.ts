import type { Address } from "@podwire/shared/ip";
import { keyOf } from "../../../../api/object.ts";
import type { Pod } from "../../../../api/pod.ts";
import type { ClusterRule } from "../../../../api/policy/cluster-policy.ts";
import type { Candidate, Tiers } from "../../../../api/policy/match.ts";
import type { Policy } from "../../../../api/policy/network-policy.ts";
import type { Direction } from "../../../../api/policy/rule.ts";
import type { Profile } from "./profile.ts";

/** A pod's veth on this node, as the plugin recorded it. */
export interface Link {
  name: string;
  addresses: Address[];
  owner?: { namespace: string; name: string; uid?: string };
}

/** A link with its pod, which is absent until the informer has seen it, and again once it is deleted. */
export interface Placement extends Candidate {
  link: Link;
}

/** The ordered rules for one pod and direction. `Guard` comes first, and is only for a pod that is new to other nodes. */
export type Stages = Tiers & { Guard: ClusterRule[] };

/** A link with the policies that apply to it. */
export interface Subject extends Placement {
  /** The NetworkPolicies that isolate it. Absent in a direction that is open. */
  policies: Partial<Record<Direction, Policy[]>>;
  /** What they allow. */
  profiles: Partial<Record<Direction, Profile>>;
  /** Absent while the cluster has no ClusterNetworkPolicy. */
  stages?: Record<Direction, Stages>;
  /** Whether what its NetworkPolicies would deny is only logged. */
  isAudited: boolean;
  /** Whether its allowed connections are logged. */
  isRecorded: boolean;
}

export function placementsOf(links: Link[], localPods: Pod[]): Placement[] {
  const byName = new Map(localPods.map((pod) => [keyOf(pod), pod]));
  return links.flatMap((link) => {
    const pod = link.owner ? sameAs(link.owner, byName.get(keyOf(link.owner))) : listing(link, localPods);
    const namespace = (link.owner ?? pod)?.namespace;
    // Skip a link of unknown namespace. Its link group then decides, as for any link that is not in the table.
    return namespace === undefined ? [] : { link, namespace, pod };
  });
}

/** The pod, if its UID is the recorded one. A pod that is recreated under its old name may have other labels. */
function sameAs(owner: { uid?: string }, pod: Pod | undefined): Pod | undefined {
  return !owner.uid || owner.uid === pod?.uid ? pod : undefined;
}

/** Finds a link's pod by address. A record that was rebuilt from the kernel may have lost the pod's name. */
function listing({ addresses }: Link, pods: Pod[]): Pod | undefined {
  return pods.find((pod) => addresses.some((held) => pod.addresses.includes(held.toString())));
}
