// AddressPool: the ranges that the cluster owns, and how they are cut into blocks.

import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { explain, prefixText } from "@podwire/shared/contracts/schemas";
import { bitsOf, type Family, Prefix } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { StoredObject } from "./object.ts";
import { NOTHING, selectorSchema, selectsAll } from "./selector.ts";

export const FAMILIES: Family[] = [4, 6];
export const DEFAULT_BLOCK_SIZE: Record<Family, number> = { 4: 24, 6: 64 };
export const DEFAULT_POOL = "default";
/** The default pool's ranges, where neither the settings nor the cluster give any. */
export const DEFAULT_RANGE: Record<Family, Prefix> = {
  4: Prefix.parse("10.244.0.0/16"),
  6: Prefix.parse("fd00:10:244::/56"),
};

export const MAX_RANGES = 256;
const prefixes = z.array(prefixText()).check(z.maxLength(MAX_RANGES));

function familySchema(family: Family): z.ZodMiniType<{ cidrs: Prefix[]; blockSize: number }> {
  const isOwn = (cidrs: Prefix[]): boolean => cidrs.every((cidr) => cidr.family === family);
  return z.object({
    cidrs: prefixes.check(z.refine(isOwn, `expected IPv${family} ranges`)),
    blockSize: z._default(z.int().check(z.gte(8), z.lte(bitsOf(family) - 2)), DEFAULT_BLOCK_SIZE[family]),
  });
}

const specSchema = z.object({
  ipv4: z.optional(familySchema(4)),
  ipv6: z.optional(familySchema(6)),
  exclude: z._default(prefixes, []),
  static: z._default(prefixes, []),
  nodeSelector: z.optional(selectorSchema),
  namespaceSelector: z.optional(selectorSchema),
  priority: z._default(z.int(), 0),
  masquerade: z._default(z.boolean(), true),
  maxBlocksPerNode: z._default(z.int().check(z.gte(1), z.lte(256)), 16),
  maxClaimsPerNamespace: z.optional(z.int().check(z.gte(0))),
  state: z._default(z.literal(["Active", "Disabled", "Draining"]), "Active"),
});

/** Usage counts, as decimal text because an IPv6 count outgrows every JSON number. */
const counts = z.object({ total: z.string(), used: z.string(), free: z.string() });
const usage = z.optional(z.object({ addresses: counts, blocks: counts }));
const statusSchema = z.object({
  /** The ranges that the controller has accepted. Only these are in force. */
  cidrs: z._default(z.array(prefixText()), []),
  /** Pods' packets are never sent or accepted in clear. */
  encrypted: z.optional(z.boolean()),
  ipv4: usage,
  ipv6: usage,
  conditions: z._default(
    z.array(
      z.object({
        type: z.string(),
        status: z.string(),
        reason: z.string(),
        message: z.string(),
        lastTransitionTime: z.string(),
      }),
    ),
    [],
  ),
});

type PoolSpec = z.output<typeof specSchema>;
export type PoolStatus = z.output<typeof statusSchema>;

export interface Pool {
  name: string;
  uid?: string;
  created: string;
  spec: PoolSpec;
  status: PoolStatus;
  /** Why the spec cannot be read. Such a pool keeps its blocks as they are, and leases no more. */
  problem?: string;
  /** On the default pool: the settings that it was last made from. */
  configured?: string;
  /** On the default pool: where the controller found its ranges, if no setting gave them. */
  source?: string;
}

/** A range, and the prefix length of its blocks. */
export interface Cut {
  cidr: Prefix;
  blockSize: number;
}

/** Writes the default pool's `configured`, such as "10.244.0.0/16 in /24". */
export const configuredText = (cuts: Cut[]): string =>
  cuts.map(({ cidr, blockSize }) => `${cidr} in /${blockSize}`).join(", ");

/** Reads the default pool's `configured`, less any part that is garbled. */
export function parseConfigured(text: string): Cut[] {
  return text.split(", ").flatMap((part) => {
    const [, range = "", blockSize] = /^(\S+) in \/(\d{1,3})$/.exec(part) ?? [];
    const cidr = Prefix.tryParse(range);
    return cidr ? { cidr, blockSize: Number(blockSize) } : [];
  });
}

export function readPool({ metadata, spec, status }: StoredObject): Pool {
  const read = specSchema.safeParse(spec);
  return {
    name: metadata.name,
    uid: metadata.uid,
    created: metadata.creationTimestamp ?? "",
    spec: read.success ? read.data : salvage(spec, read.error),
    status: statusSchema.safeParse(status).data ?? { cidrs: [], conditions: [] },
    problem: read.error && `spec${read.error.issues[0]?.path.length ? "." : ": "}${explain(read.error)}`,
    configured: metadata.annotations?.[ANNOTATION.configured],
    source: metadata.annotations?.[ANNOTATION.source],
  };
}

/** The fields that can be read. The pool is disabled, and if its namespaceSelector is at fault, it selects none. */
function salvage(spec: unknown, { issues }: z.core.$ZodError): PoolSpec {
  const faulty = new Set(issues.map(({ path }) => path[0]));
  const fields = Object.entries(z.looseObject({}).safeParse(spec).data ?? {}).filter(([key]) => !faulty.has(key));
  const rest = specSchema.parse(Object.fromEntries(fields));
  return {
    ...rest,
    state: rest.state === "Active" ? "Disabled" : rest.state,
    namespaceSelector: faulty.has("namespaceSelector") || faulty.has(undefined) ? NOTHING : rest.namespaceSelector,
  };
}

export const familyKey = (family: Family): "ipv4" | "ipv6" => (family === 4 ? "ipv4" : "ipv6");

export const blockSizeOf = ({ spec }: Pool, family: Family): number =>
  spec[familyKey(family)]?.blockSize ?? DEFAULT_BLOCK_SIZE[family];

/**
 * What a block counts for against `maxBlocksPerNode`: its size in the pool's blocks, and at least one. The operator
 * chose a pinned block's size, so it is one. So is a podCIDR of Kubernetes' default size, however small blocks are.
 */
export function blocksCounted(
  { cidr, pinned }: { cidr: Prefix; pinned?: boolean },
  pool: Pool,
  { podCidrs }: { podCidrs: Prefix[] },
): number {
  const size = blockSizeOf(pool, cidr.family);
  if (pinned || cidr.length >= size) return 1;
  const isPodCidr = podCidrs.some((assigned) => assigned.equals(cidr));
  return 2 ** Math.max(0, (isPodCidr ? Math.min(size, DEFAULT_BLOCK_SIZE[cidr.family]) : size) - cidr.length);
}

export const familiesOf = ({ status }: Pool): Family[] =>
  FAMILIES.filter((family) => status.cidrs.some((cidr) => cidr.family === family));

/** The ranges in its spec, accepted or not. */
export const askedRanges = ({ spec }: Pool): Prefix[] => [...(spec.ipv4?.cidrs ?? []), ...(spec.ipv6?.cidrs ?? [])];

/** The pool that a range lies in. It goes by addresses, so a pool that is made again takes its blocks back. */
export function poolOf<P extends Pool>(pools: P[], cidr: Prefix): P | undefined {
  return pools.find(({ status }) => status.cidrs.some((range) => range.contains(cidr)));
}

export function byPriority(a: Pool, b: Pool): number {
  return b.spec.priority - a.spec.priority || byAge(a, b);
}

export function byAge(a: Pool, b: Pool): number {
  return `${a.created} ${a.name}` < `${b.created} ${b.name}` ? -1 : 1;
}

/** Why a node cannot draw on a pool, in words that follow the pool's name. */
export function whyClosed(pool: Pool, selectsNode: boolean): string | undefined {
  if (pool.status.cidrs.length === 0) return "has no accepted range";
  if (pool.spec.state === "Draining") return "is draining";
  return selectsNode ? undefined : "does not select this node";
}

/** Of the pools that are open to a node, those in which it keeps addresses ready before any pod asks. */
export function homePools<P extends Pool>(open: P[]): P[] {
  const general = open.filter((pool) => selectsAll(pool.spec.namespaceSelector));
  return general.length > 0 ? general : open;
}
