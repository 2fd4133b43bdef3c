import { capacityOf } from "@podwire/shared/contracts/block-layout";
import { type Family, Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { leaseReportFor } from "../../api/membership.ts";
import { timestamp } from "../../api/object.ts";
import { isSame } from "../../api/parse.ts";
import { blockSizeOf, FAMILIES, familyKey, type PoolStatus } from "../../api/pool.ts";
import type { AdmittedPool } from "./admit.ts";
import type { Cluster } from "./cluster.ts";
import type { FreeSpace } from "./free-space.ts";

/** Computes a pool's status. `blocks` are the pool's, as they will be after this reconcile. */
export function statusOf(
  pool: AdmittedPool,
  blocks: Block[],
  space: FreeSpace,
  cluster: Cluster,
  now: number,
): PoolStatus {
  function usage(family: Family): PoolStatus["ipv4"] {
    const range = pool.status.cidrs.find((cidr) => cidr.family === family);
    if (!range) return undefined;
    const own = blocks.filter(({ cidr }) => cidr.family === family);
    const ordinary = own.filter(({ claim }) => !claim);
    const sticky = own.filter(({ claim }) => claim?.statefulSet);
    const free = space.countBlocks(pool, family);
    const perBlock = capacityOf(Prefix.of(range.first, blockSizeOf(pool, family)));
    const total =
      sum([...ordinary, ...sticky].map(({ cidr }) => capacityOf(cidr))) +
      free * perBlock +
      pool.static.only(family).size;
    const used = sum(own.map((block) => usedIn(block, cluster)));
    return { addresses: counts(total, used), blocks: counts(BigInt(ordinary.length) + free, BigInt(ordinary.length)) };
  }

  const accepted = {
    type: "Accepted",
    status: pool.refusal ? "False" : "True",
    ...(pool.refusal ?? { reason: "Accepted", message: "every range is in force" }),
  };
  const before = pool.stored.status.conditions.find(
    ({ type, status }) => type === "Accepted" && status === accepted.status,
  );
  const lastTransitionTime = before?.lastTransitionTime ?? timestamp(new Date(now));
  return {
    cidrs: pool.status.cidrs,
    ipv4: usage(4),
    ipv6: usage(6),
    conditions: [{ ...accepted, lastTransitionTime }],
  };
}

/** Whether agents act on the difference. Each write sends every agent a watch event, so mere counts can wait. */
export function isUrgent(before: PoolStatus, after: PoolStatus): boolean {
  const gist = (status: PoolStatus): unknown => [
    status.cidrs,
    status.encrypted,
    status.conditions,
    FAMILIES.map((family) => status[familyKey(family)]?.blocks.free === "0"),
  ];
  return !isSame(gist(before), gist(after));
}

function usedIn({ cidr, node, pool, claim }: Block, { nodes }: Cluster): bigint {
  if (claim) return 1n;
  const holder = nodes.get(node ?? "");
  const report = holder && leaseReportFor(holder, pool);
  const reported = BigInt(report?.blocks.find((entry) => entry.cidr.equals(cidr))?.used ?? 0);
  return reported < capacityOf(cidr) ? reported : capacityOf(cidr);
}

function counts(total: bigint, used: bigint): { total: string; used: string; free: string } {
  return { total: String(total), used: String(used), free: String(total > used ? total - used : 0n) };
}

const sum = (values: bigint[]): bigint => values.reduce((a, b) => a + b, 0n);
