import { layOut } from "@podwire/shared/contracts/block-layout";
import { type Address, Prefix, PrefixTable, Range } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { keyOf } from "../../api/object.ts";
import { type Pool, poolOf } from "../../api/pool.ts";
import { addressesOf } from "../../manager/plan/admit.ts";
import { forecast } from "../cluster/forecast.ts";
import { networkOf, type Snapshot } from "../cluster/snapshot.ts";
import type { Holder } from "./holders.ts";
import type { Query } from "./query.ts";

export type Use =
  | "pod"
  | "node"
  | "service"
  | "pool"
  | "block"
  /** A static or sticky address that is set aside for a pod. */
  | "claimed"
  | "gateway"
  /** A block's network or broadcast address. */
  | "reserved"
  /** In a block, and held by no pod that can be seen from here. */
  | "leased"
  /** In no block, and kept from others because a node reports it. */
  | "reported"
  | "static"
  | "excluded"
  | "free";

export interface Match extends Partial<Omit<Holder, "address">> {
  address: Address | Prefix;
  use: Use;
  pool?: string;
  block?: Prefix;
  phase?: Block["phase"];
}

/**
 * Builds a query's matches. `holders` are those that the query asks for. Without a snapshot, they are all that is
 * known.
 */
export function findMatches(query: Query, holders: Holder[], snapshot: Snapshot | undefined): Match[] {
  const { pools = [], blocks = [], nodes = [], serviceRanges = [] } = snapshot ?? {};
  const blockTable = new PrefixTable<Block>();
  for (const block of blocks) blockTable.set(block.cidr, block);
  const blockOf = (cidr: Prefix): Block | undefined => blockTable.longestMatch(cidr)?.[1];

  function placed(cidr: Prefix, use: Use): Match {
    const block = blockOf(cidr);
    const pod = block?.claim && keyOf({ namespace: block.claim.namespace, name: block.claim.pod });
    const place = { pool: poolOf(pools, cidr)?.name ?? block?.pool, block: block?.cidr, phase: block?.phase };
    return {
      address: cidr.isSingle ? cidr.first : cidr,
      use,
      ...place,
      node: block?.node,
      pod,
      network: networkOf(poolOf(pools, cidr)),
    };
  }

  const held = holders.map(({ address, ...holder }): Match => {
    const place = placed(Prefix.of(address), holder.hostNetwork ? "node" : "pod");
    return { ...place, ...holder, node: holder.node ?? place.node };
  });
  const heldAddresses = new Set(holders.map(({ address }) => String(address)));
  const blocksWhere = (test: (block: Block) => boolean): Match[] =>
    blocks
      .filter((block) => test(block) && !(block.claim && heldAddresses.has(String(block.cidr.first))))
      .map(({ cidr, claim }) => placed(cidr, claim ? "claimed" : "block"));
  const nodeAddresses = nodes.flatMap((node) => {
    const own = new Map([...addressesOf(node), ...(node.endpoint ? [node.endpoint] : [])].map((ip) => [`${ip}`, ip]));
    return Array.from(own.values(), (address): Match => ({ address, use: "node", node: node.name }));
  });
  const reported = (snapshot ? forecast(snapshot, Date.now()).held : []).map(({ cidr, node }) => {
    return { cidr, match: { ...placed(cidr, "reported"), node } };
  });
  const ranges = pools.flatMap((pool) =>
    pool.status.cidrs.map((cidr): Match => ({ address: cidr, use: "pool", pool: pool.name, network: networkOf(pool) })),
  );

  if (query.type === "name") {
    const { name, namespace } = query;
    const claimed = blocksWhere(
      ({ claim }) => claim?.pod === name && (namespace ?? claim.namespace) === claim.namespace,
    );
    if (namespace) return inOrder([...held, ...claimed]);
    const named = ranges.filter(({ pool, network }) => pool === name || network === name);
    return inOrder([
      ...named,
      ...nodeAddresses.filter(({ node }) => node === name),
      ...blocksWhere(({ node, pool }) => node === name || named.some((range) => range.pool === pool)),
      ...reported.flatMap(({ match }) => (match.node === name ? match : [])),
      ...claimed,
      ...held,
    ]);
  }

  const { prefix } = query;
  const within = ({ address }: Match): boolean => prefix.contains(address);
  const services = serviceRanges.map((cidr): Match => ({ address: cidr, use: "service" }));
  const found = [
    ...[...ranges, ...services, ...nodeAddresses].filter(within),
    ...blocksWhere(({ cidr }) => prefix.contains(cidr)),
    ...reported.flatMap(({ cidr, match }) => (cidr.overlaps(prefix) ? match : [])),
    ...held,
  ];
  if (found.length > 0) return inOrder(found);
  const isService = serviceRanges.some((cidr) => cidr.contains(prefix));
  const use = unheldUse(prefix, blockOf(prefix), poolOf(pools, prefix)) ?? (isService ? "service" : undefined);
  return use ? [placed(prefix, use)] : [];
}

function unheldUse(prefix: Prefix, block: Block | undefined, pool: Pool | undefined): Use | undefined {
  if (block) {
    if (!prefix.isSingle) return "leased";
    const { first, last, gateway } = layOut(block.cidr);
    if (prefix.first.equals(gateway)) return "gateway";
    return Range.of(first, last).contains(prefix) ? "leased" : "reserved";
  }
  if (pool?.spec.exclude.some((range) => range.contains(prefix))) return "excluded";
  return pool && (pool.spec.static.some((range) => range.contains(prefix)) ? "static" : "free");
}

function inOrder(matches: Match[]): Match[] {
  const prefixOf = ({ address }: Match): Prefix => (address instanceof Prefix ? address : Prefix.of(address));
  return matches.toSorted((a, b) => Prefix.compare(prefixOf(a), prefixOf(b)));
}
