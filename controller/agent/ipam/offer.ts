import type { Leases, PoolLeases } from "@podwire/shared/contracts/leases";
import { familiesOf, whyClosed } from "../../api/pool.ts";
import { matches, selectsAll } from "../../api/selector.ts";
import type { PoolCapacity } from "./demand.ts";
import type { IpamInput } from "./input.ts";
import type { LeasedBlock } from "./leased-blocks.ts";

/**
 * Builds leases.json: what the plugin may give to pods. Parts that are empty are left out, since every ADD reads all of
 * it.
 */
export function offer(capacities: PoolCapacity[], open: LeasedBlock[], input: IpamInput): Leases {
  const { holder, pools, namespaces, everyNamespaceExists, settings } = input;
  const offered = capacities.map(({ pool: { name, spec }, byFamily }): PoolLeases => {
    const selected = selectsAll(spec.namespaceSelector)
      ? undefined
      : namespaces.filter(({ labels }) => matches(spec.namespaceSelector, labels));
    return {
      name,
      families: byFamily.map(({ family }) => family),
      canGrow: byFamily.filter(({ canGrow }) => canGrow).map(({ family }) => family),
      blocks: byFamily.flatMap(({ leasedBlocks }) => leasedBlocks.map(({ block }) => block.cidr)),
      namespaces: selected?.map((namespace) => namespace.name),
    };
  });
  const claims = open.flatMap(({ block: { claim, cidr, pool: name } }) => {
    const pool = pools.find((candidate) => candidate.name === name);
    if (!claim || !pool) return [];
    return { pod: `${claim.namespace}/${claim.pod}`, pool: pool.name, families: familiesOf(pool), block: cidr };
  });
  const closed = pools.flatMap((pool): [string, string][] => {
    const reason = whyClosed(pool, holder.isSelectedBy(pool));
    return reason ? [[pool.name, reason]] : [];
  });
  const defaults = namespaces.flatMap(({ name, pool }): [string, string][] => (pool ? [[name, pool]] : []));
  const namespaceDecides = offered.length > 1 || offered.some((pool) => pool.namespaces);
  return {
    version: 1,
    cooldownMs: settings.cooldown,
    pools: offered,
    claims: unlessEmpty(claims),
    closed: unlessEmpty(closed),
    defaults: unlessEmpty(defaults),
    namespaces: namespaceDecides && everyNamespaceExists ? namespaces.map(({ name }) => name) : undefined,
  };
}

const unlessEmpty = <T>(list: T[]): T[] | undefined => (list.length > 0 ? list : undefined);
