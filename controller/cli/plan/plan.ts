import { capacityOf, layOut } from "@podwire/shared/contracts/block-layout";
import { type Address, lengthToHold, type Prefix, Range } from "@podwire/shared/ip";
import { UsageError } from "../../config/usage-error.ts";
import { MAX_POOLS, zoneName } from "./names.ts";
import {
  backboneAddress,
  backbonePrefix,
  MAX_RING_IDS,
  MAX_ZONE_NODES,
  podsPrefix,
  servicesPrefix,
  zonePrefix,
} from "./rings.ts";

export interface Request {
  scheme: "even" | "rings";
  /** At most one of each family. */
  cidrs: Prefix[];
  /** Label values. A lone undefined stands for every node, whatever its label. */
  regions: (string | undefined)[];
  zones: (string | undefined)[];
  /** In each zone. */
  nodes: number;
  /** On each node. */
  pods: number;
  nodeId: number | undefined;
}

export interface Plan {
  scheme: Request["scheme"];
  backbone: Prefix | undefined;
  pools: PlannedPool[];
}

/** One zone of one region. */
export interface PlannedPool {
  name: string;
  region: string | undefined;
  zone: string | undefined;
  ranges: PlannedRange[];
  nodeNetwork: Prefix | undefined;
  services: Prefix | undefined;
  node: PlannedNode | undefined;
}

interface PlannedRange {
  cidr: Prefix;
  blockSize: number;
  blocks: bigint;
  podsPerBlock: bigint;
}

interface PlannedNode {
  id: number;
  address: Address | undefined;
  backboneAddress: Address | undefined;
  blocks: { cidr: Prefix; gateway: Address; pods: Range }[];
}

const IPV6_BLOCK = 64;
/** Network, gateway and broadcast. */
const IPV4_RESERVED = 3;

/** Each region gets an equal share of each range, and each zone an equal share of that, so no two can overlap. */
export function makePlan(request: Request): Plan {
  check(request);
  const isRings = request.scheme === "rings";
  const pools = request.regions.flatMap((region, r) =>
    request.zones.map((zone, z): PlannedPool => {
      const ranges = request.cidrs.map((cidr) => carve(request, cidr, r, z));
      if (isRings) ranges.unshift(carve({ ...request, regions: [region] }, podsPrefix(r + 1), 0, z));
      const nodeNetwork = isRings ? zonePrefix(r + 1, z + 1) : undefined;
      const id = request.nodeId;
      return {
        name: `pods-r${r + 1}-z${z + 1}`,
        region,
        zone: zoneName(zone, region),
        ranges: ranges.sort((x, y) => x.cidr.family - y.cidr.family),
        nodeNetwork,
        services: isRings ? servicesPrefix(r + 1) : undefined,
        node:
          id === undefined
            ? undefined
            : {
                id,
                address: nodeNetwork?.nth(id),
                backboneAddress: isRings ? backboneAddress(r + 1, z + 1, id) : undefined,
                blocks: ranges.map((range) => blockOf(range, id)),
              },
      };
    }),
  );
  return { scheme: request.scheme, backbone: isRings ? backbonePrefix() : undefined, pools };
}

function check({ scheme, cidrs, regions, zones, nodes, nodeId }: Request): void {
  const count = regions.length * zones.length;
  if (count > MAX_POOLS)
    throw new UsageError(`that makes ${count} pools, and the limit is ${MAX_POOLS}; plan each region by itself`);
  if (scheme === "even") {
    if (cidrs.length === 0)
      throw new UsageError("give the range to divide, as in --cidr 10.1.0.0/16, or use --scheme rings");
    return;
  }
  if (cidrs.some(({ family }) => family === 4))
    throw new UsageError("the rings always divide 10.0.0.0/8; give --cidr only for IPv6");
  if (Math.max(regions.length, zones.length) > MAX_RING_IDS || nodes > MAX_ZONE_NODES) {
    throw new UsageError(
      `the rings hold ${MAX_RING_IDS} regions of ${MAX_RING_IDS} zones of ${MAX_ZONE_NODES} nodes; for more, use --scheme even`,
    );
  }
  if (nodeId === 0 || (nodeId ?? 0) > MAX_ZONE_NODES)
    throw new UsageError(`in the rings, --node-id is from 1 to ${MAX_ZONE_NODES}`);
}

function carve(
  { scheme, regions, zones, nodes, pods }: Request,
  whole: Prefix,
  region: number,
  zone: number,
): PlannedRange {
  const blockSize = whole.family === 4 ? lengthToHold(4, pods + IPV4_RESERVED) : IPV6_BLOCK;
  const [regionBits, zoneBits] = [bitsFor(regions.length), bitsFor(zones.length)];
  const needed = blockSize - bitsFor(nodes) - zoneBits - regionBits;
  if (needed < whole.length) {
    const isFixed = needed < 0 || (scheme === "rings" && whole.family === 4);
    throw new UsageError(
      `${whole} is too small: ${regions.length} x ${zones.length} zones of ${nodes} nodes, with a /${blockSize} each, ` +
        `need ${needed < 0 ? "more addresses than exist" : `a /${needed}`}; ${isFixed ? "" : "widen --cidr, or "}plan for fewer`,
    );
  }
  const regional = whole.subnet(whole.length + regionBits, region);
  const cidr = regional.subnet(regional.length + zoneBits, zone);
  return { cidr, blockSize, blocks: cidr.subnetCount(blockSize), podsPerBlock: capacityOf(cidr.resize(blockSize)) };
}

function blockOf(range: PlannedRange, id: number): PlannedNode["blocks"][number] {
  if (id >= range.blocks)
    throw new UsageError(`${range.cidr} has blocks 0 to ${range.blocks - 1n}; give a --node-id among them`);
  const { subnet, gateway, first, last } = layOut(range.cidr.subnet(range.blockSize, id));
  return { cidr: subnet, gateway, pods: Range.of(first, last) };
}

function bitsFor(count: number): number {
  return 32 - Math.clz32(count - 1);
}
