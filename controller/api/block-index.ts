import { type Prefix, PrefixTable } from "@podwire/shared/ip";
import { type Block, bySeniority } from "./block.ts";
import { difference } from "./difference.ts";

/** The cluster's blocks, by range and by node. An update does work only for the blocks that changed. */
export class BlockIndex {
  #known: Block[] = [];
  readonly #byRange = new PrefixTable<Block>();
  readonly #byNode = new Map<string, Block[]>();

  constructor(blocks: Iterable<Block> = []) {
    this.update(blocks);
  }

  /**
   * Each node's blocks, oldest first. A list is a new array whenever one of its blocks, or one that overlaps them, has
   * changed.
   */
  get byNode(): ReadonlyMap<string, Block[]> {
    return this.#byNode;
  }

  /** Replaces the indexed blocks. One that has not changed must be the same object. */
  update(blocks: Iterable<Block>): void {
    const all = [...blocks];
    const { gone, come } = difference(this.#known, all);
    this.#known = all;
    for (const block of gone) this.#remove(block);
    for (const block of come) this.#add(block);
  }

  overlapping(range: Prefix): Block[] {
    const entries = [...this.#byRange.containing(range), ...this.#byRange.covered(range)];
    return [...new Set(entries.map(([, block]) => block))];
  }

  /** Whether a block gives way to an older one that it overlaps. */
  yields(block: Block): boolean {
    return this.overlapping(block.cidr).some((other) => other !== block && bySeniority(other, block) < 0);
  }

  /** A node's blocks that give way to none, oldest first. */
  routedTo(node: string): Block[] {
    return (this.#byNode.get(node) ?? []).filter((block) => !this.yields(block));
  }

  #add(block: Block): void {
    this.#renewAround(block);
    this.#byRange.set(block.cidr, block);
    this.#edit(block.node, (list) => [...list, block].sort(bySeniority));
  }

  #remove(block: Block): void {
    this.#byRange.delete(block.cidr);
    this.#edit(block.node, (list) => list.filter((other) => other !== block));
    this.#renewAround(block);
  }

  #renewAround({ cidr }: Block): void {
    for (const { node } of this.overlapping(cidr)) this.#edit(node, (list) => [...list]);
  }

  #edit(node: string | undefined, change: (list: Block[]) => Block[]): void {
    if (node === undefined) return;
    const list = change(this.#byNode.get(node) ?? []);
    if (list.length > 0) this.#byNode.set(node, list);
    else this.#byNode.delete(node);
  }
}
