// A pool's maxBlocksPerNode, enforced over all the ways in which a node comes by its space.
import { AddressSet, type Family, type Prefix } from "@podwire/shared/ip";
import { type Block, isServing } from "../../api/block.ts";
import { NODES } from "../../api/index.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { networkNamedBy } from "../../api/network-pool.ts";
import type { Node } from "../../api/node.ts";
import { blocksCounted } from "../../api/pool.ts";
import { type Warning, warning } from "../../api/warning.ts";
import type { AdmittedPool } from "./admit.ts";

/** The reasons of the Events about a node's share of a pool. */
export const QUOTA_REASONS = { exceeded: "BlockLimitExceeded", held: "RangeNotLeased" };

interface Charge {
  pool: string;
  family: Family;
  blocks: number;
}

/** What each node has of each pool during one reconcile, in blocks. */
export class NodeQuota {
  readonly #blocks: Map<string | undefined, Block[]>;
  /** By node, the space that it has come by in this reconcile. */
  readonly #charges = new Map<string, Charge[]>();
  readonly #warnings = new Map<string, Warning>();

  /** `blocks` are those that exist and outlive this reconcile. */
  constructor(blocks: Block[]) {
    this.#blocks = Map.groupBy(blocks, ({ node }) => node);
  }

  /** The quota's warnings: one for each node, pool and reason at most, however much the node asks for. */
  get warnings(): Iterable<Warning> {
    return this.#warnings.values();
  }

  blocksOf(node: Node): Block[] {
    return this.#blocks.get(node.name) ?? [];
  }

  /** How many more blocks the node may be granted. A recalled block does not count, so that it can be replaced. */
  room(node: Node, pool: AdmittedPool, family: Family): number {
    // An address that the node keeps after its pod has lost the right to it spoils the block around it.
    const spoils = ({ claim, phase, cidr }: Block): boolean =>
      claim !== undefined && phase === "Recalled" && pool.dynamic.contains(cidr);
    return this.#roomBeside((block) => isServing(block) || spoils(block), node, pool, family);
  }

  /** How many more its report may add. Recalled blocks count, or a node could have each recalled and report the next. */
  roomToReport(node: Node, pool: AdmittedPool, family: Family): number {
    return this.#roomBeside((block) => isServing(block) || block.phase === "Recalled", node, pool, family);
  }

  charge(node: Node, pool: AdmittedPool, family: Family, blocks: number): void {
    this.#charges.getOrInsertComputed(node.name, () => []).push({ pool: pool.name, family, blocks });
  }

  /** Warns that the node is over its cap. `request` says what the node asked for, in words that follow "the node". */
  refuse(node: Node, pool: AdmittedPool, request: string): void {
    const limit = `its maxBlocksPerNode of ${pool.spec.maxBlocksPerNode}`;
    const fix = "raise that if the node's pods need the space, and otherwise check the node";
    this.warn(
      node,
      pool,
      QUOTA_REASONS.exceeded,
      `the node ${request}, which ${nameOf(pool)} refuses by ${limit}; ${fix}`,
    );
  }

  warn(node: Node, pool: AdmittedPool, reason: string, message: string): void {
    this.#warnings.getOrInsert(`${node.name} ${pool.name} ${reason}`, warning(NODES, node, reason, message));
  }

  #roomBeside(counts: (block: Block) => boolean, node: Node, pool: AdmittedPool, family: Family): number {
    let room = pool.spec.maxBlocksPerNode;
    for (const block of this.blocksOf(node)) {
      if (block.pool !== pool.name || block.cidr.family !== family || !counts(block)) continue;
      room -= blocksCounted(block, pool, node);
    }
    for (const charge of this.#charges.get(node.name) ?? []) {
      if (charge.pool === pool.name && charge.family === family) room -= charge.blocks;
    }
    return room;
  }
}

/** A pool's name in messages. A Network's pool goes by the Network's name, which its operator knows. */
export function nameOf(pool: AdmittedPool): string {
  return isOfNetwork(pool) ? `Network ${networkNamedBy(pool)}` : `pool ${pool.name}`;
}

/** What a reported range counts for. Each static address in it is one that a pod cannot have, and counts as a block. */
export function countOfReported(cidr: Prefix, pool: AdmittedPool, node: Node): number {
  return Math.max(blocksCounted({ cidr }, pool, node), Number(pool.static.intersect(AddressSet.of([cidr])).size));
}
