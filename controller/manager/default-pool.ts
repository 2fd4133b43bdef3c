import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import * as z from "zod/mini";
import { POOLS } from "../api/index.ts";
import { familyKey, type Pool } from "../api/pool.ts";
import type { ControllerSettings } from "../config/index.ts";
import type { Store } from "../store/index.ts";

export const DEFAULT_POOL = "default";

type Ranges = Pick<ControllerSettings, "clusterCidr" | "blockSize">;

/**
 * The settings make the default pool when there is no pool at all, and change its ranges when they change themselves.
 * In between, it is the operator's to edit or replace. Undefined where there is nothing to write.
 */
export function defaultPoolWrite(pools: Pool[], settings: Ranges): ((store: Store) => Promise<unknown>) | undefined {
  const { clusterCidr, blockSize } = settings;
  const configured = clusterCidr.map((cidr) => `${cidr} in /${blockSize[cidr.family]}`).join(", ");
  const annotations = { [ANNOTATION.configured]: configured };
  const ranges = Object.fromEntries(
    clusterCidr.map((cidr) => [familyKey(cidr.family), { cidrs: [String(cidr)], blockSize: blockSize[cidr.family] }]),
  );
  if (pools.length === 0) {
    return (store) => store.create(POOLS, { metadata: { name: DEFAULT_POOL, annotations }, spec: ranges });
  }
  const madeFrom = pools.find(({ name }) => name === DEFAULT_POOL)?.configured;
  if (madeFrom === undefined || madeFrom === configured) return undefined;
  return async (store) => {
    const stored = await store.get(POOLS, { name: DEFAULT_POOL });
    if (!stored) return;
    const { ipv4: _ipv4, ipv6: _ipv6, ...rest } = z.looseObject({}).safeParse(stored.spec).data ?? {};
    const metadata = { ...stored.metadata, annotations: { ...stored.metadata.annotations, ...annotations } };
    await store.replace(POOLS, { ...stored, metadata, spec: { ...rest, ...ranges } });
  };
}
