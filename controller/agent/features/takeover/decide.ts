// Which phase a node is in, and which comes next.

import type { BlockIndex } from "../../../api/block-index.ts";
import { FLANNEL_BACKENDS } from "../../../api/flannel.ts";
import type { Node } from "../../../api/node.ts";
import { isMigrating, type Phase, REQUESTS, standsBy } from "../../../api/takeover.ts";

/** The one step from `phase` towards what the Node asks for. `next` is a step that was begun, and may be half done. */
export function stepFrom(phase: Phase, next: Phase | undefined, request: Node["takeover"]): Phase | undefined {
  if (next === "Finished" || request === "unreadable") return next;
  const wanted = request && REQUESTS[request];
  // Converting and handing back each undo whatever part of the other was done.
  if (next) return wanted ? "Converted" : "HandedBack";
  if (standsBy(phase)) return wanted && "Converted";
  if (phase === "Converted") return wanted === phase ? undefined : wanted ? "Switched" : "HandedBack";
  if (phase === "Switched") return wanted === phase ? undefined : wanted === "Finished" ? wanted : "Converted";
  return undefined;
}

/**
 * Whether a node that has no network yet has joined during a migration, and so must wait for flannel. It takes every
 * other node to say so, or one of them could keep all new nodes waiting.
 */
export function isClusterMigrating(blockIndex: BlockIndex, nodeName: string): boolean {
  let found = false;
  for (const [name, blocks] of blockIndex.byNode) {
    const peer = blocks.find((block) => block.peer)?.peer;
    if (name === nodeName || !peer?.mode) continue;
    if (!peer.takeover) return false;
    found ||= isMigrating(peer.takeover) && FLANNEL_BACKENDS.includes(peer.flannel?.backend ?? "");
  }
  return found;
}
