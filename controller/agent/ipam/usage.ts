import { capacityOf, layOut } from "@podwire/shared/contracts/block-layout";
import type { Family } from "@podwire/shared/ip";
import { FAMILIES, familyKey } from "../../api/pool.ts";
import type { Attachment } from "./attachment.ts";
import type { LeasedBlock } from "./leased-blocks.ts";

/** What `/v1/ipam` answers. Counts that may pass 2^53 are text. */
export function ipamReport(node: string, leasedBlocks: LeasedBlock[], attachments: Attachment[]): object {
  const blocks = leasedBlocks.map(({ block: { cidr, pool, phase }, used }) => {
    return { cidr, pool, phase, gateway: layOut(cidr).gateway, capacity: String(capacityOf(cidr)), used };
  });
  const usage = FAMILIES.flatMap((family) => {
    const { total, used, free } = usageIn(leasedBlocks, family);
    return total > 0n ? [[familyKey(family), { total: String(total), used: String(used), free: String(free) }]] : [];
  });
  const allocations = attachments.map(({ key, addresses, details }) => ({ interface: key, addresses, ...details }));
  return { node, blocks, usage: Object.fromEntries(usage), allocations };
}

export function usageIn(leasedBlocks: LeasedBlock[], family: Family): Record<"total" | "used" | "free", bigint> {
  const own = leasedBlocks.filter(({ block }) => block.cidr.family === family);
  const total = own.reduce((sum, { block }) => sum + capacityOf(block.cidr), 0n);
  const used = BigInt(own.reduce((sum, leased) => sum + leased.used, 0));
  return { total, used, free: total - used };
}
