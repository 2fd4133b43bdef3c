import type { Address } from "@podwire/shared/ip";
import { keyOf } from "../../../../api/object.ts";
import type { Pod } from "../../../../api/pod.ts";
import { isolates } from "../../../../api/policy/match.ts";
import type { Direction, Policy } from "../../../../api/policy/network-policy.ts";
import { selectsAll } from "../../../../api/selector.ts";

/** A pod's veth on this node, as the plugin recorded it. */
export interface Link {
  name: string;
  addresses: Address[];
  owner?: { namespace: string; name: string; uid?: string };
}

/** A link with the policies that isolate it. */
export interface Subject {
  link: Link;
  /** Absent until the informer has seen it, and again once it is deleted. */
  pod?: Pod;
  /** Absent in a direction that is open. */
  policies: Partial<Record<Direction, Policy[]>>;
  /** Whether what its policies would deny is only logged. */
  isAudited?: boolean;
  /** Whether its allowed connections are logged. */
  isRecorded?: boolean;
}

export interface Modes {
  /** The namespaces in audit mode. */
  audited: string[];
  recordsAllowed: boolean;
}

export function subjectsOf(links: Link[], localPods: Pod[], policies: Policy[], modes?: Modes): Subject[] {
  const byName = new Map(localPods.map((pod) => [keyOf(pod), pod]));
  const byNamespace = Map.groupBy(policies, ({ namespace }) => namespace);
  return links.flatMap((link) => {
    const pod = link.owner ? sameAs(link.owner, byName.get(keyOf(link.owner))) : listing(link, localPods);
    const namespace = (link.owner ?? pod)?.namespace;
    // Skip a link of unknown namespace. Its link group then decides, as for any link that is not in the table.
    if (namespace === undefined) return [];
    const candidates = byNamespace.get(namespace) ?? [];
    const isAudited = modes?.audited.includes(namespace);
    return {
      link,
      pod,
      isAudited,
      isRecorded: isAudited || modes?.recordsAllowed,
      policies: { ingress: isolating(candidates, "ingress", pod), egress: isolating(candidates, "egress", pod) },
    };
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

/**
 * The policies that isolate a pod in one direction. While a pod's labels are unknown any policy may isolate it, and
 * only those that select every pod allow it anything.
 */
function isolating(candidates: Policy[], direction: Direction, pod: Pod | undefined): Policy[] | undefined {
  const found = candidates.filter((policy) => (pod ? isolates(policy, direction, pod) : policy.rules[direction]));
  if (found.length === 0) return undefined;
  return pod ? found : found.filter(({ podSelector }) => selectsAll(podSelector));
}
