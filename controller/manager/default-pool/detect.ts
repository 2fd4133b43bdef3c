// Chooses the default pool's ranges from what the cluster says. It is pure.

import { type Address, AddressSet, type Family, Prefix } from "@podwire/shared/ip";
import type { Node } from "../../api/node.ts";
import { DEFAULT_RANGE, FAMILIES, MAX_RANGES } from "../../api/pool.ts";
import { isPodRange } from "../../api/values.ts";
import { addressesOf } from "../plan/admit.ts";
import type { Cluster } from "../plan/cluster.ts";
import type { Stated } from "./stated.ts";

/**
 * How long a new Node may take to get its podCIDRs. The controller manager needs a moment, and a cloud's allocator
 * waits until the cloud controller has initialised the Node.
 */
const POD_CIDR_GRACE_MS = { usual: 5000, uninitialized: 120_000 };

export interface DetectionInput extends Pick<Cluster, "nodes" | "serviceRanges" | "otherPools"> {
  stated: Stated;
  /** The address of the API server's Service. Before Kubernetes 1.33 it may be all that is known of Services. */
  apiService?: Address;
  now: number;
  /** How long the controller has seen a Node. It bounds the wait where clocks disagree. */
  waitedMs: number;
}

export type Detection =
  /** `source` follows the word "from". */
  | { kind: "found"; ranges: Prefix[]; source: string }
  /** It is too early to tell. */
  | { kind: "pending"; awaited: string }
  /** The ConfigMaps that cannot be read may hold the answer, so the default would be a blind guess. */
  | { kind: "unknown" };

export function detectRanges(input: DetectionInput): Detection {
  const { found, unreadable } = input.stated;
  const configured = found.find(({ pods }) => pods.length > 0);
  if (configured) return { kind: "found", ranges: configured.pods, source: configured.source };

  const nodes = [...input.nodes.values()];
  if (nodes.length === 0) return { kind: "pending", awaited: "the first Node" };
  const services = [...input.serviceRanges, ...found.flatMap(({ services }) => services)];
  if (input.apiService) services.push(Prefix.of(input.apiService));
  const podCidrs = nodes.flatMap(({ podCidrs }) => podCidrs).filter(isPodRange);
  if (podCidrs.length > 0) {
    const others = [...(input.otherPools?.values() ?? [])].flat();
    const taken = AddressSet.of([...services, ...others, ...nodes.flatMap(addressesOf)]);
    const ranges = AddressSet.of(podCidrs.map((cidr) => rangeAround(cidr, taken))).prefixes();
    return { kind: "found", ranges: ranges.slice(0, MAX_RANGES), source: "the nodes' podCIDRs" };
  }

  if (nodes.every((node) => mayYetGetPodCidrs(node, input))) return { kind: "pending", awaited: "the nodes' podCIDRs" };
  if (unreadable.length > 0) return { kind: "unknown" };
  const ranges = familiesNeeded(nodes, services).map((family) => DEFAULT_RANGE[family]);
  return { kind: "found", ranges, source: "podwire's defaults, as the cluster states no pod range" };
}

/**
 * Guesses the range that a podCIDR was cut from: one for 256 nodes. IPv4 stops at /16, the usual size, unless that
 * leaves room for fewer than 16. The guess is then halved until it holds nothing that is `taken`.
 */
function rangeAround(podCidr: Prefix, taken: AddressSet): Prefix {
  const { family, first, length } = podCidr;
  const widest = Math.max(length - 8, family === 4 ? Math.min(16, length - 4) : 0, 8);
  for (let bits = widest; bits < length; bits++) {
    const range = Prefix.of(first, bits);
    if (!taken.overlaps(range)) return range;
  }
  return podCidr;
}

function mayYetGetPodCidrs({ created, uninitialized }: Node, { now, waitedMs }: DetectionInput): boolean {
  const ageMs = Math.max(now - (created ?? now), waitedMs);
  return ageMs < POD_CIDR_GRACE_MS[uninitialized ? "uninitialized" : "usual"];
}

/** The families of the Services, and those in which every node has an address. */
function familiesNeeded(nodes: Node[], services: Prefix[]): Family[] {
  const addressed = nodes.filter(({ internalIps }) => internalIps.length > 0);
  const isOnNodes = (family: Family): boolean =>
    addressed.length > 0 && addressed.every(({ internalIps }) => internalIps.some((ip) => ip.family === family));
  const needed = FAMILIES.filter((family) => isOnNodes(family) || services.some((range) => range.family === family));
  return needed.length > 0 ? needed : [4];
}
