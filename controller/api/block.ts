// AddressBlock: a piece of a pool, and its lease to a node.

import { layOut } from "@podwire/shared/contracts/block-layout";
import { prefixText } from "@podwire/shared/contracts/schemas";
import { type Address, Prefix } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { StoredObject } from "./object.ts";
import { parse } from "./parse.ts";
import { peerSchema } from "./peer.ts";
import { FAMILIES } from "./pool.ts";

const text = z.optional(z.string());

const specSchema = z.object({
  cidr: prefixText(),
  pool: text,
  node: text,
  /**
   * Reserved: set aside for a node whose agent has not reported. Active: open to new pods. Recalled: closed, and to be
   * given back when empty. Quarantined: its node is gone, but its pods may not be. Parked: a sticky address between pods.
   */
  phase: z.optional(z.literal(["Reserved", "Active", "Recalled", "Quarantined", "Parked"])),
  /** When the phase began. */
  since: text,
  /** Present exactly while pods may hold the block's addresses. A node gives a block back by naming its id. */
  lease: z.optional(z.object({ id: z.string(), since: z.string() })),
  pinned: z.optional(z.boolean()),
  /** The pod that owns this block of one static or sticky address. */
  claim: z.optional(z.object({ namespace: z.string(), pod: z.string(), statefulSet: text })),
  masquerade: z.optional(z.boolean()),
  peer: z.optional(peerSchema),
});

export type Block = z.output<typeof specSchema>;

/** A block's object name. It derives from the range, so creating the object is what claims the range. */
export function blockName(cidr: Prefix): string {
  return cidr.toString().replace(/[.:/]/g, "-");
}

export function readBlock({ metadata, spec }: StoredObject): Block {
  const block = parse(specSchema, spec);
  if (metadata.name === blockName(block.cidr)) return block;
  throw new Error(`the block of ${block.cidr} must be named ${blockName(block.cidr)}`);
}

/** The range that a block's name holds, even if nothing else about the block can be read. */
export function rangeNamed(name: string): Prefix | undefined {
  const cut = name.lastIndexOf("-");
  const written = (separator: string): string =>
    `${name.slice(0, cut).replaceAll("-", separator)}/${name.slice(cut + 1)}`;
  return Prefix.tryParse(written(".")) ?? Prefix.tryParse(written(":"));
}

/** Whether a block counts as one of its node's, for pods that ask for no address in particular. */
export function isServing({ phase, claim, peer }: Block): boolean {
  return !claim && peer !== undefined && (phase === "Active" || phase === "Reserved");
}

/** Sorts leased blocks before unleased ones, then oldest lease first. */
export function bySeniority(a: Block, b: Block): number {
  const [first, second] = [a.lease?.since ?? "~", b.lease?.since ?? "~"];
  return first === second ? Prefix.compare(a.cidr, b.cidr) : first < second ? -1 : 1;
}

/**
 * For each block that overlaps others, those others. Names keep equal ranges apart, so only blocks of different sizes
 * can overlap: when two leaders act at once, or an operator pins one.
 */
export function findOverlaps(blocks: Iterable<Block>): Map<Block, Block[]> {
  const overlaps = new Map<Block, Block[]>();
  const note = (block: Block, other: Block): unknown =>
    overlaps.get(block)?.push(other) ?? overlaps.set(block, [other]);
  let enclosing: Block[] = [];
  for (const block of [...blocks].sort((a, b) => Prefix.compare(a.cidr, b.cidr))) {
    enclosing = enclosing.filter(({ cidr }) => cidr.contains(block.cidr));
    for (const outer of enclosing) {
      note(outer, block);
      note(block, outer);
    }
    enclosing.push(block);
  }
  return overlaps;
}

/** The overlapping block that this one must yield to, if any. */
export function seniorTo(block: Block, overlaps: Map<Block, Block[]>): Block | undefined {
  return overlaps.get(block)?.find((other) => bySeniority(other, block) < 0);
}

/** The addresses that a node with these blocks, oldest first, puts on its overlay device. */
export function gatewaysOf(blocks: Block[]): Address[] {
  const ordinary = blocks.filter(({ cidr, claim, peer }) => peer && !claim && cidr.size >= 4n);
  return FAMILIES.flatMap((family) => {
    const block = ordinary.find(({ cidr }) => cidr.family === family);
    return block ? layOut(block.cidr).gateway : [];
  });
}
