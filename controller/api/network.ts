import { INTERFACE_NAME, NETWORK_NAME, NETWORK_TYPES } from "@podwire/cni/networks";
import { addressText, explain, prefixText } from "@podwire/shared/contracts/schemas";
import type { Family, Prefix } from "@podwire/shared/ip";
import * as z from "zod/mini";
import { isName, type StoredObject } from "./object.ts";
import { selectorSchema } from "./selector.ts";

/** The finalizer that blocks deletion of a Network in use, on Kubernetes. */
export const FINALIZER = "podwire.io/in-use";

const MIN_IPV6_MTU = 1280;
export const MAX_PREFIX = { 4: 30, 6: 112 };

const range = (family: Family) =>
  z.optional(
    prefixText().check(
      z.refine(
        (cidr) => cidr.family === family && cidr.length <= MAX_PREFIX[family],
        `expected an IPv${family} range of at least a /${MAX_PREFIX[family]}`,
      ),
    ),
  );
const name = z.string().check(z.refine(isName, "expected a name in lower case"));

const specSchema = z.object({
  type: z.literal(NETWORK_TYPES),
  pool: z
    .object({
      ipv4: range(4),
      ipv6: range(6),
      blockSize: z.optional(z.int().check(z.gte(24), z.lte(30))),
      maxBlocksPerNode: z.optional(z.int().check(z.gte(1), z.lte(256))),
      exclude: z._default(z.array(prefixText()).check(z.maxLength(128)), []),
    })
    .check(z.refine(({ ipv4, ipv6 }) => Boolean(ipv4 ?? ipv6), "give ipv4, ipv6 or both")),
  mtu: z.optional(z.int().check(z.gte(576), z.lte(65_535))),
  gateway: z.optional(addressText()),
  routes: z._default(
    z.array(z.object({ to: prefixText(), via: z.optional(addressText()) })).check(z.maxLength(64)),
    [],
  ),
  namespaces: z.optional(z.array(name).check(z.maxLength(1024))),
  podSelector: z.optional(selectorSchema),
  port: z.optional(
    z.object({ node: name, interface: z.string().check(z.regex(INTERFACE_NAME, "expected an interface's name")) }),
  ),
});

const lifeSchema = z.object({ deletionTimestamp: z.optional(z.string()), finalizers: z.optional(z.array(z.string())) });

export type NetworkSpec = z.output<typeof specSchema>;

export interface Network {
  name: string;
  uid?: string;
  /** Undefined if it cannot be read at all. */
  spec?: NetworkSpec;
  /** What is wrong with it. A Network with a spec and a problem keeps its attachments, and takes no more. */
  problem?: string;
  deleting: boolean;
  guarded: boolean;
}

export function readNetwork({ metadata, spec }: StoredObject): Network {
  const { data, error } = specSchema.safeParse(spec ?? {});
  const life = lifeSchema.safeParse(metadata).data;
  const named = NETWORK_NAME.test(metadata.name);
  const misnamed = 'a Network\'s name is at most 32 letters, digits and "-"';
  return {
    name: metadata.name,
    uid: metadata.uid,
    spec: named ? data : undefined,
    problem: named ? (error ? `spec.${explain(error)}` : findFlaw(data)) : misnamed,
    deleting: life?.deletionTimestamp !== undefined,
    guarded: life?.finalizers?.includes(FINALIZER) === true,
  };
}

/** A Network's subnets, IPv4 first. */
export const subnetsOf = ({ pool }: NetworkSpec): Prefix[] => [pool.ipv4 ?? [], pool.ipv6 ?? []].flat();

/** A Network's routes, with the gateway as the default next hop. */
export function routesOf({ routes, gateway }: NetworkSpec): NetworkSpec["routes"] {
  return routes.map(({ to, via }) => ({ to, via: via ?? (gateway?.family === to.family ? gateway : undefined) }));
}

function findFlaw(spec: NetworkSpec): string | undefined {
  const { type, pool, mtu, gateway, routes, namespaces, podSelector, port } = spec;
  const subnets = subnetsOf(spec);
  if (type !== "bridged" && (gateway || port)) return `spec.${port ? "port" : "gateway"} is only for a bridged network`;
  if (podSelector && !namespaces) return "spec.podSelector needs spec.namespaces, in which to look for pods";
  if (pool.ipv6 && mtu && mtu < MIN_IPV6_MTU) return `spec.mtu must be at least ${MIN_IPV6_MTU} for IPv6`;
  if (pool.blockSize && pool.ipv4 && pool.blockSize < pool.ipv4.length) return "spec.pool is smaller than one block";
  const hops = [gateway, ...routes.map(({ via }) => via)];
  const stray = hops.find((hop) => hop && !subnets.some((subnet) => subnet.contains(hop) && !subnet.first.equals(hop)));
  if (stray) return `the next hop ${stray} is not an address of spec.pool`;
  for (const [index, { to, via }] of routes.entries()) {
    const place = `spec.routes[${index}]`;
    if (!subnets.some(({ family }) => family === to.family)) return `${place} needs an IPv${to.family} pool`;
    if (via && via.family !== to.family) return `${place} mixes IPv4 and IPv6`;
    if (!via && type === "routed") return `${place} needs via, the member that it leads to`;
    if (subnets.some((subnet) => subnet.contains(to))) return `${place} leads into the network's own pool`;
    if (routes.slice(0, index).some((earlier) => earlier.to.equals(to))) return `${place} repeats ${to}`;
  }
  return undefined;
}

const statusSchema = z.object({
  number: z.optional(z.int()),
  attachments: z.int(),
  conditions: z.array(z.object({ status: z.string(), message: z.string(), lastTransitionTime: z.string() })),
});

/** A Network with the status that the controller last gave it. */
export type NetworkWithStatus = Network & { status?: z.output<typeof statusSchema> };

export function readNetworkWithStatus(object: StoredObject): NetworkWithStatus {
  return { ...readNetwork(object), status: statusSchema.safeParse(object.status).data };
}
