// The leases file in the state directory, in which the agent tells the plugin this node's blocks.
import * as z from "zod/mini";
import type { Address, Family, Prefix } from "../ip/index.ts";
import { addressText, prefixText } from "./schemas.ts";

/** The nftables table, of the family inet, that isolates the pods of `held`. */
export const POLICY_TABLE = "podwire-policy";

export interface Leases {
  version: 1;
  /** The network namespace that they were written in, and hold for. The store sets it; early agents did not. */
  netns?: string;
  cooldownMs: number;
  /** The pools that this node may draw on, best first. */
  pools: PoolLeases[];
  /** Blocks of one address, each for one pod. */
  claims?: { pod: string; pool: string; families: Family[]; block: Prefix }[];
  /** Pools that exist and cannot be drawn on here, each with the reason. */
  closed?: [pool: string, reason: string][];
  /** Namespaces that name a pool. */
  defaults?: [namespace: string, pool: string][];
  /** Every namespace that the agent has seen. Present only if the pool depends on the namespace. */
  namespaces?: string[];
  /** The namespaces whose new pods start isolated. Absent while no policy calls for that. */
  held?: Held;
  /** The node's addresses, from which it talks to its pods. */
  sources?: Address[];
}

/** The namespaces that a policy concerns in each direction. Their new pods start isolated in it. */
export interface Held {
  ingress: string[];
  egress: string[];
  /** The other namespaces that the agent has seen. Where it is present, one in no list is held both ways. */
  others?: string[];
}

/** The directions in which a new pod of a namespace starts isolated. */
export function heldIn(held: Held | undefined, namespace: string | undefined): { ingress?: boolean; egress?: boolean } {
  if (!held || namespace === undefined) return {};
  const [ingress, egress] = [held.ingress.includes(namespace), held.egress.includes(namespace)];
  const isUnseen = !ingress && !egress && held.others?.includes(namespace) === false;
  return { ingress: ingress || isUnseen, egress: egress || isUnseen };
}

export interface PoolLeases {
  name: string;
  families: Family[];
  /** The families of which the node could get another block. */
  canGrow: Family[];
  /** The blocks that are open to new pods, in the order to fill them. */
  blocks: Prefix[];
  /** The namespaces that may use the pool. All, if absent. */
  namespaces?: string[];
}

export function leasesSchema(): z.ZodMiniType<Leases> {
  const name = z.string();
  const names = z.optional(z.array(name));
  const pairs = z.optional(z.array(z.tuple([name, name])));
  const families = z.array(z.literal([4, 6]));
  const block = prefixText();
  return z.object({
    version: z.literal(1),
    netns: z.optional(z.string()),
    cooldownMs: z.number(),
    pools: z.array(z.object({ name, families, canGrow: families, blocks: z.array(block), namespaces: names })),
    claims: z.optional(z.array(z.object({ pod: name, pool: name, families, block }))),
    closed: pairs,
    defaults: pairs,
    namespaces: names,
    held: z.optional(z.object({ ingress: z.array(name), egress: z.array(name), others: names })),
    sources: z.optional(z.array(addressText())),
  });
}
