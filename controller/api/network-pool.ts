// A Network's addresses are an AddressPool that the controller makes. Its name holds the Network's number, so
// creating it is the atomic claim of a VNI and a routing table. Its blocks carry that name.
import { FIRST_NUMBER, LAST_NUMBER } from "@podwire/cni/networks";
import { type Address, Prefix } from "@podwire/shared/ip";
import type { Block } from "./block.ts";
import { MAX_PREFIX, type Network, type NetworkSpec, routesOf, subnetsOf } from "./network.ts";
import { numberOfPool, poolName } from "./network-number.ts";
import type { Entry } from "./network-report.ts";
import type { Node } from "./node.ts";
import type { Pool } from "./pool.ts";

const DEFAULT_BLOCK_SIZE = 27;
const IPV6_BLOCK_SIZE = 120;

export const NUMBERS = Array.from({ length: LAST_NUMBER - FIRST_NUMBER + 1 }, (_, index) => FIRST_NUMBER + index);

/** What cannot change under attachments. A pool serves the Network whose signature it carries. */
export function signatureOf(name: string, spec: NetworkSpec): string {
  return `Network ${name} ${spec.type} ${subnetsOf(spec)}`;
}

export const networkNamedBy = ({ configured }: Pool): string | undefined => configured?.split(" ")[1];

/** Two leaders can each make one. The first to be accepted serves, and the other overlaps it. */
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

export const PENDING = "its pool has yet to be accepted by the controller";

/** Undefined once the pool's ranges are in force. */
export function whyNotAccepted(pool: Pool | undefined): string | undefined {
  const refusal = pool?.status.conditions.find(({ status }) => status === "False");
  return pool?.status.cidrs.length ? undefined : (refusal?.message ?? PENDING);
}

/** The pool is open to a node only while the node takes part in the network, which `asMember` shows by a label. */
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

/** The node as the code for pools and leases should see it: with these entries for its labels and its report. */
export function asMember(node: Node, entries: Entry[]): Node {
  const labels = entries.flatMap(({ number, member }) => (member ? [[poolName(number), "member"]] : []));
  const report = node.report && {
    ...node.report,
    blocks: entries.flatMap(({ blocks }) => blocks),
    want: entries.flatMap(({ want }) => want),
    released: entries.flatMap(({ released }) => released),
  };
  return { ...node, labels: Object.fromEntries(labels), podCidrs: [], report };
}

/** The addresses of each end of a wire. */
export function wireEnds(spec: NetworkSpec): Address[][] {
  return [1, 2].map((offset) => subnetsOf(spec).map(({ first }) => first.add(offset)));
}

/** An end is granted as a block of its first address, whose lease has the attachment's key for its id. */
export function blockOfEnd(addresses: Address[], blocks: Block[]): Block | undefined {
  return blocks.find(({ cidr }) => cidr.isSingle && addresses[0]?.equals(cidr.first));
}
