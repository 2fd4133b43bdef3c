import { Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import type { Node } from "../../api/node.ts";
import { isRoutable, isSamePeer, nodeAddress, type Peer } from "../../api/peer.ts";
import type { Pool } from "../../api/pool.ts";
import { isMigrating } from "../../api/takeover.ts";
import type { PlanOptions } from "./cluster.ts";

/**
 * Gives an unused block to a node. It is leased only once the node's agent has reported; until then no pod can hold
 * its addresses, so it can be taken back with no quarantine.
 */
export function assign(block: Block, node: Node, { now, newLeaseId }: PlanOptions): Block {
  const lease = node.report && { id: newLeaseId(), since: new Date(now).toISOString() };
  return inPhase({ ...block, node: node.name, lease, peer: peerOf(node) }, lease ? "Active" : "Reserved", now);
}

// The next three return the same object if it needs no change, which spares a plan from comparing thousands of them.

export function inPool(block: Block, { name, spec: { masquerade } }: Pool): Block {
  return block.pool === name && block.masquerade === masquerade ? block : { ...block, pool: name, masquerade };
}

/** The block with its `peer` set to the node's current addresses. */
export function withCurrentPeer(block: Block, node: Node): Block {
  const peer = peerOf(node);
  // A Node that is damaged in the store tells of no address, and its pods still run where they did.
  const isUnknown = peer.addresses.length === 0 && !peer.endpoint;
  return block.peer && (isUnknown || isSamePeer(block.peer, peer)) ? block : { ...block, peer };
}

export function inPhase(block: Block, phase: Block["phase"], now: number): Block {
  return block.phase === phase && block.since ? block : { ...block, phase, since: new Date(now).toISOString() };
}

function peerOf(node: Node): Peer {
  const { report, internalIps, endpoint } = node;
  if (report?.addresses.length) {
    const addresses = report.addresses.filter(({ address }) => isRoutable(address));
    const { mode, probes, encryption, bgp } = report;
    // Routers may refuse what they are told, so a node that could tunnel relies on them only where probes can tell.
    const routed = bgp?.routed.length && (probes || mode === "direct") ? bgp.routed : undefined;
    return { addresses, endpoint, mode, probes, routed, encryption, ...takeoverOf(node) };
  }
  const addresses = internalIps.map((address) => nodeAddress({ address, prefix: Prefix.of(address) }));
  return { addresses, endpoint, ...takeoverOf(node) };
}

/** flannel's annotations are copied only while they may matter. They are newer than the report where the agent is down. */
function takeoverOf({ report, flannel }: Node): Pick<Peer, "flannel" | "takeover"> {
  const { phase, flannel: seen } = report?.takeover ?? {};
  if (report && !isMigrating(phase)) return phase ? { takeover: phase } : {};
  return { takeover: phase, flannel: flannel && { ...flannel, port: seen?.port, directRouting: seen?.directRouting } };
}
