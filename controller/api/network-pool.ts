// A Network's addresses are an AddressPool that the controller makes. Its name holds the Network's number, so
// creating it is the atomic claim of a VNI and a routing table. Its blocks carry that name.
import { FIRST_NUMBER, LAST_NUMBER } from "@podwire/shared/contracts/network-marks";
import { type Address, Prefix } from "@podwire/shared/ip";
import type { Block } from "./block.ts";
import { MAX_PREFIX, type Network, type NetworkSpec, routesOf, subnetsOf } from "./network.ts";
import { numberOfPool, poolName } from "./network-number.ts";
import type { Pool } from "./pool.ts";

const DEFAULT_BLOCK_SIZE = 27;
const IPV6_BLOCK_SIZE = 120;

export const NUMBERS = Array.from({ length: LAST_NUMBER - FIRST_NUMBER + 1 }, (_, index) => FIRST_NUMBER + index);

/**
 * A Network's signature: the fields that cannot change while it has attachments. A pool serves the Network whose
 * signature it carries.
 */
export function signatureOf(name: string, spec: NetworkSpec): string {
  return `Network ${name} ${spec.type} ${subnetsOf(spec)}`;
}

export const networkNamedBy = ({ configured }: Pool): string | undefined => configured?.split(" ")[1];

/** The type that a Network's pool was made for. */
export const networkTypeOf = ({ configured }: Pool): string | undefined => configured?.split(" ")[2];

/**
 * The pool that serves a Network. Two leaders can each create one: the first to be accepted serves, and the other
 * overlaps it.
 */
export function poolOfNetwork({ name, spec }: Network, pools: Pool[]): (Pool & { number: number }) | undefined {
  const signature = spec && signatureOf(name, spec);
  return pools
    .filter(({ configured }) => signature && configured === signature)
    .flatMap((pool) => {
      const number = numberOfPool(pool.name);
      return number ? { ...pool, number } : [];
    })
    .sort((a, b) => b.status.cidrs.length - a.status.cidrs.length || a.number - b.number)[0];
}

const refusalOf = (pool: Pool | undefined): string | undefined =>
  pool?.status.conditions.find(({ status }) => status === "False")?.message;

/** Whether the controller has neither accepted nor refused the pool yet. */
export const isAwaitingAcceptance = (pool: Pool | undefined): boolean => !pool?.status.cidrs.length && !refusalOf(pool);

/** Why the pool is not accepted. Undefined once its ranges are in force. */
export function whyNotAccepted(pool: Pool | undefined): string | undefined {
  if (isAwaitingAcceptance(pool)) return "its pool has yet to be accepted by the controller";
  return pool?.status.cidrs.length ? undefined : refusalOf(pool);
}

/**
 * The spec of a Network's pool. No node has the selector's label, so only `selects` opens the pool: to the nodes that
 * report being members.
 */
export function poolSpecFor(spec: NetworkSpec, number: number): object {
  const { ipv4, ipv6, exclude, maxBlocksPerNode } = spec.pool;
  // By default there are at least four blocks, where the range has room for them.
  const blockSize =
    spec.pool.blockSize ?? Math.min(Math.max(DEFAULT_BLOCK_SIZE, (ipv4?.length ?? 0) + 2), MAX_PREFIX[4]);
  const sizes = { 4: blockSize, 6: IPV6_BLOCK_SIZE };
  // A bridged network's routers are not its members. The second address of a block is never given out anyway.
  const routers = spec.type === "bridged" ? [spec.gateway, ...routesOf(spec).map(({ via }) => via)] : [];
  const atRisk = routers.flatMap((hop) =>
    hop && !Prefix.of(hop, sizes[hop.family]).first.add(1).equals(hop) ? Prefix.of(hop) : [],
  );
  return {
    ipv4: ipv4 && { cidrs: [ipv4], blockSize },
    ipv6: ipv6 && { cidrs: [ipv6], blockSize: sizes[6] },
    exclude: [...exclude, ...atRisk],
    nodeSelector: { matchLabels: { [poolName(number)]: "member" } },
    masquerade: false,
    maxBlocksPerNode,
    // A wire's ends are not leased as blocks are.
    state: spec.type === "wire" ? "Disabled" : "Active",
  };
}

/** The addresses of each end of a wire. */
export function wireEnds(spec: NetworkSpec): Address[][] {
  return [1, 2].map((offset) => subnetsOf(spec).map(({ first }) => first.add(offset)));
}

/** The block that grants a wire's end: a block of the end's first address, whose lease id is the attachment's key. */
export function blockOfEnd(addresses: Address[], blocks: Block[]): Block | undefined {
  return blocks.find(({ cidr }) => cidr.isSingle && addresses[0]?.equals(cidr.first));
}
