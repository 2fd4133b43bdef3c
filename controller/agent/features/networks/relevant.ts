import type { Link } from "@podwire/shared/netlink/link";
import { networkReportsOf } from "../../../api/network-report.ts";
import type { Node } from "../../../api/node.ts";
import type { LocalNode } from "../../transport/local-node.ts";
import { faultOf } from "./config.ts";
import type { Segment } from "./segment.ts";

interface RelevanceInput {
  node: Node;
  localNode: LocalNode;
  /** The networks that have an address store on the node. */
  stored: Set<string>;
  links: Link[];
}

/**
 * The networks in which the node has something to keep, give back or report. The others get no store, since each store
 * costs a lock in every reconcile, and in the DEL of every pod.
 */
export function relevantTo(segments: Segment[], { node, localNode, stored, links }: RelevanceInput): Segment[] {
  const reported = new Set(networkReportsOf(node).map(({ name }) => name));
  const groups = new Set(links.map(({ group }) => group));
  return segments.filter(
    (segment) =>
      stored.has(segment.name) ||
      // These three outlast a lost state directory.
      groups.has(segment.number) ||
      reported.has(segment.name) ||
      segment.blocks.some((block) => block.node === node.name) ||
      segment.spec.port?.node === node.name ||
      faultOf(segment, localNode, []) !== undefined,
  );
}
