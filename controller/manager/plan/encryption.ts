// The controller's part in encryption: it vets the nodes' keys, and says when the cluster requires them.

import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { requiresEncryption } from "../../api/encryption.ts";
import { NODES } from "../../api/index.ts";
import type { Node } from "../../api/node.ts";
import { type Warning, warning } from "../../api/warning.ts";
import type { Cluster } from "./cluster.ts";

/** Drops from each node's report a key that another node has. WireGuard knows a peer by its key alone. */
export function vetKeys(cluster: Cluster): { cluster: Cluster; warnings: Warning[] } {
  const keyed = [...cluster.nodes.values()].filter(({ report }) => report?.encryption?.key);
  const warnings: Warning[] = [];
  if (keyed.length === 0) return { cluster, warnings };
  const owners = new Map<string | undefined, string>();
  for (const { node = "", peer } of cluster.blocks) {
    if (peer?.encryption?.key && cluster.nodes.get(node)) owners.getOrInsert(peer.encryption.key, node);
  }
  const nodes = new Map(Array.from(cluster.nodes.values(), (node) => [node.name, node]));
  for (const node of keyed.sort(byAge)) {
    const { report } = node;
    const owner = owners.getOrInsert(report?.encryption?.key, node.name);
    if (owner === node.name || !report?.encryption) continue;
    nodes.set(node.name, { ...node, report: { ...report, encryption: { ...report.encryption, key: undefined } } });
    const remedy = `give this Node a new value of the annotation ${ANNOTATION.rotateKey}`;
    warnings.push(warning(NODES, node, "DuplicateKey", `its WireGuard key is refused: ${owner} has it; ${remedy}`));
  }
  return { cluster: { ...cluster, nodes }, warnings };
}

const byAge = (a: Node, b: Node): number => (a.created ?? 0) - (b.created ?? 0) || (a.name < b.name ? -1 : 1);

/**
 * True from when every node is on until none is set to encrypt. So no one node can force the others either way. It goes
 * by the stored blocks, which agents have been sent, and which outlast a Node that cannot be read.
 */
export function isEncrypted({ blocks, pools }: Cluster): boolean {
  const phases = new Set(blocks.flatMap(({ peer }) => (peer?.mode ? [peer.encryption?.phase] : [])));
  if (!requiresEncryption(pools)) return phases.size === 1 && phases.has("On");
  return phases.size === 0 || phases.has("On") || phases.has("Starting");
}
