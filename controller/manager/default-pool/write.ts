// The writes that make the default pool, and that carry a change of the settings into it.

import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { bitsOf, type Family, type Prefix } from "@podwire/shared/ip";
import * as z from "zod/mini";
import { POOLS } from "../../api/index.ts";
import type { StoredObject } from "../../api/object.ts";
import {
  type Cut,
  configuredText,
  DEFAULT_BLOCK_SIZE,
  DEFAULT_POOL,
  FAMILIES,
  familyKey,
  type Pool,
  parseConfigured,
} from "../../api/pool.ts";
import type { BlockSizes } from "../../config/block-size.ts";
import type { ControllerSettings } from "../../config/index.ts";
import type { Store } from "../../store/index.ts";

/** A small range is cut into 2 ** bits blocks, of no fewer addresses than 2 ** bits. */
const SMALL_RANGE_BITS: Record<Family, number> = { 4: 4, 6: 8 };

export type Ranges = Pick<ControllerSettings, "clusterCidr" | "blockSize">;

/**
 * Gives each range its block size. That is the setting if there is one. Otherwise it is the default, or smaller where
 * podCIDRs are, or where a range would hold few nodes.
 */
export function cutRanges(ranges: Prefix[], blockSize: BlockSizes, podCidrs: Prefix[] = []): Cut[] {
  function fitting(family: Family): number {
    const own = ranges.filter((range) => range.family === family);
    const narrowest = Math.max(...own.map(({ length }) => length));
    const assigned = podCidrs.find((cidr) => own.some((range) => range.contains(cidr)));
    const bits = SMALL_RANGE_BITS[family];
    const wanted = Math.max(assigned?.length ?? Math.min(narrowest + bits, bitsOf(family) - bits), narrowest);
    return Math.min(Math.max(wanted, DEFAULT_BLOCK_SIZE[family]), bitsOf(family) - 2);
  }
  return ranges.map((cidr) => ({ cidr, blockSize: blockSize[cidr.family] ?? fitting(cidr.family) }));
}

/** Creates the pool. `source` says where ranges that are not the settings' were found. */
export function createPool(store: Store, cuts: Cut[], source?: string): Promise<StoredObject> {
  const annotations = { [ANNOTATION.configured]: configuredText(cuts), ...(source && { [ANNOTATION.source]: source }) };
  return store.create(POOLS, { metadata: { name: DEFAULT_POOL, annotations }, spec: specOf(cuts) });
}

/**
 * The write that brings the default pool in line with settings that have changed since it was made. Otherwise the pool
 * is the operator's to edit or replace. A setting that is absent changes nothing.
 */
export function poolUpdate(pools: Pool[], settings: Ranges): ((store: Store) => Promise<unknown>) | undefined {
  const { clusterCidr, blockSize } = settings;
  const pool = pools.find(({ name }) => name === DEFAULT_POOL);
  if (pool?.configured === undefined) return undefined;
  const madeFrom = parseConfigured(pool.configured);
  const cuts = clusterCidr
    ? cutRanges(clusterCidr, blockSize)
    : madeFrom.map((cut) => ({ ...cut, blockSize: blockSize[cut.cidr.family] ?? cut.blockSize }));
  const configured = configuredText(cuts);
  if (configured === configuredText(madeFrom)) return undefined;

  // A change of blockSize alone keeps the ranges that the pool has by now.
  const resized = (family: Family): Cut[] => {
    const current = pool.spec[familyKey(family)];
    return current?.cidrs.map((cidr) => ({ cidr, blockSize: blockSize[family] ?? current.blockSize })) ?? [];
  };
  if (!clusterCidr && pool.problem) return undefined;
  const families = specOf(clusterCidr ? cuts : FAMILIES.flatMap(resized));
  return async (store) => {
    const stored = await store.get(POOLS, { name: DEFAULT_POOL });
    if (!stored) return;
    const { ipv4: _ipv4, ipv6: _ipv6, ...rest } = z.looseObject({}).safeParse(stored.spec).data ?? {};
    const annotations: Record<string, string> = { ...stored.metadata.annotations, [ANNOTATION.configured]: configured };
    if (clusterCidr) delete annotations[ANNOTATION.source];
    const metadata = { ...stored.metadata, annotations };
    await store.replace(POOLS, { ...stored, metadata, spec: { ...rest, ...families } });
  };
}

/** The `ipv4` and `ipv6` of a pool's spec. */
function specOf(cuts: Cut[]): Record<string, unknown> {
  const byFamily = Map.groupBy(cuts, ({ cidr }) => familyKey(cidr.family));
  return Object.fromEntries(
    Array.from(byFamily, ([key, own]) => [
      key,
      { cidrs: own.map(({ cidr }) => String(cidr)), blockSize: own[0]?.blockSize },
    ]),
  );
}
