import { usageOf } from "@podwire/cni";
import { capacityOf } from "@podwire/shared/contracts/block-layout";
import { Address, Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import type { IpamInput } from "./input.ts";

/** A block that is leased to this node, and has not been given back. */
export interface LeasedBlock {
  block: Block;
  id: string;
  /** Whether pods may be given its addresses. A block that overlapped another when it came never is. */
  adopted: boolean;
  used: number;
  /** Addresses that are neither used nor cooling down. */
  free: number;
  emptySince?: number;
}

export interface LeasedBlocks {
  leasedBlocks: LeasedBlock[];
  released: string[];
  /** Ranges in which pods live, though their block has been deleted. */
  lost: { id: string; cidr: Prefix; used: number }[];
}

export function leasedBlocksOf({ holder, blockIndex, entries, ledger, settings, now }: IpamInput): LeasedBlocks {
  const { taken, freedAt } = usageOf(entries);
  const live = parseAll(taken);
  const cooling = parseAll(
    [...freedAt].flatMap(([address, at]) => (at > now - settings.cooldown && !taken.has(address) ? address : [])),
  );
  const given = new Set([...ledger.released, ...(holder.reported?.released ?? [])]);
  const leasedBlocks: LeasedBlock[] = [];
  const released: string[] = [];
  for (const block of blockIndex.byNode.get(holder.name) ?? []) {
    const id = block.lease?.id;
    if (id === undefined) continue;
    if (given.has(id)) {
      released.push(id);
      continue;
    }
    const known = ledger.held.find((entry) => entry.id === id);
    // Blocks are seen in the order that they were made, so of two nodes with overlapping ones, at most one adopts.
    const adopted = known !== undefined || !blockIndex.overlapping(block.cidr).some((b) => b !== block && b.lease);
    const used = countIn(block.cidr, live);
    const free = Number(capacityOf(block.cidr)) - used - countIn(block.cidr, cooling);
    leasedBlocks.push({
      block,
      id,
      adopted,
      used,
      free,
      emptySince: used > 0 ? undefined : (known?.emptySince ?? now),
    });
  }

  // The last report stands in for a ledger that was lost too.
  const remembered = [...ledger.held, ...(holder.reported?.blocks ?? []).map(({ cidr }) => ({ id: "", cidr }))];
  const lost = remembered
    .filter(({ cidr }, index) => remembered.findIndex((other) => other.cidr.equals(cidr)) === index)
    .filter(({ cidr }) => !leasedBlocks.some(({ block }) => block.cidr.equals(cidr)))
    .map(({ id, cidr }) => ({ id, cidr, used: countIn(cidr, live) }))
    .filter(({ used }) => used > 0);
  return { leasedBlocks, released, lost };
}

/** Whether a leased block is open to new pods. */
export const isOpen = ({ adopted, block }: LeasedBlock): boolean => adopted && block.phase === "Active";

/**
 * Allocations whose address the cluster has given to another node, as happens when this one was away for longer than
 * the quarantine. Each comes with that node's block.
 */
export function findConflicts(
  { holder, blockIndex, entries }: IpamInput,
  { leasedBlocks }: LeasedBlocks,
): Map<string, Block> {
  const own = leasedBlocks.filter(({ adopted }) => adopted);
  const conflicts = new Map<string, Block>();
  for (const [key, addresses] of entries.allocations) {
    const theirs = parseAll(addresses)
      .filter((address) => !own.some(({ block }) => block.cidr.contains(address)))
      .flatMap((address) => blockIndex.overlapping(Prefix.of(address)))
      .find((block) => block.node !== holder.name && block.lease && !blockIndex.yields(block));
    if (theirs) conflicts.set(key, theirs);
  }
  return conflicts;
}

const parseAll = (texts: Iterable<string>): Address[] => [...texts].flatMap((text) => Address.tryParse(text) ?? []);

const countIn = (cidr: Prefix, addresses: Address[]): number => addresses.filter((a) => cidr.contains(a)).length;
