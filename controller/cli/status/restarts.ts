// The pods that still have an address of a range that no pool has any longer. Only the nodes that hold such a block
// are asked for their pods, so a healthy cluster costs no request.

import type { Block } from "../../api/block.ts";
import { NODES, PODS } from "../../api/index.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { keyOf, type StoredObject } from "../../api/object.ts";
import { isOnPodNetwork, parsePod } from "../../api/pod.ts";
import { isInside } from "../../api/pod-addresses.ts";
import { poolOf } from "../../api/pool.ts";
import { ifPermitted, type List } from "../cluster/listing.ts";
import type { Snapshot } from "../cluster/snapshot.ts";
import type { Problem } from "./problems.ts";

const REASON = "RestartNeeded";
const MAX_NODES = 20;
const MAX_PODS = 50;

/** Lists the pods to restart, up to a limit, and then how many are left out. */
export async function readPodsToRestart(list: List, { pools, blocks }: Snapshot): Promise<Problem[]> {
  // With no range in force, a pod that restarted would get no address at all.
  if (!pools.some((pool) => !isOfNetwork(pool) && pool.status.cidrs.length > 0)) return [];
  const outdated = blocks.filter(
    (block) => block.lease && block.phase !== "Quarantined" && !isOfNetwork(block) && !poolOf(pools, block.cidr),
  );
  const byNode = [...Map.groupBy(outdated, ({ node }) => node ?? "")].sort(([a], [b]) => (a < b ? -1 : 1));
  const found = await Promise.all(byNode.slice(0, MAX_NODES).map(([node, own]) => podsIn(list, node, own)));
  const problems = found.flat();
  const [morePods, moreNodes] = [problems.length - MAX_PODS, byNode.length - MAX_NODES];
  const rest = [
    ...(morePods > 0 ? [`${morePods} more pods`] : []),
    ...(moreNodes > 0 ? [`the pods of ${moreNodes} more nodes`] : []),
  ];
  if (rest.length === 0) return problems;
  const message = `${rest.join(" and ")} are not listed; restart those above, and run podwire status again`;
  return [...problems.slice(0, MAX_PODS), { kind: PODS.kind, name: "*", reason: REASON, message }];
}

async function podsIn(list: List, node: string, blocks: Block[]): Promise<Problem[]> {
  function read(object: StoredObject): Problem | undefined {
    const pod = parsePod(object);
    const address = isOnPodNetwork(pod) && pod.addresses.find((listed) => isInside(blocks, listed));
    if (!address) return undefined;
    const message = `its address ${address} is in no pool any longer; restart the pod to give it a new one`;
    return { kind: PODS.kind, name: keyOf(pod.metadata), reason: REASON, message };
  }
  const pods = await ifPermitted(list(PODS, read, { "spec.nodeName": node }));
  if (pods) return pods.items;
  const message = `its block ${blocks[0]?.cidr} is in no pool any longer; restart the pods that have addresses there`;
  return [{ kind: NODES.kind, name: node, reason: REASON, message }];
}
