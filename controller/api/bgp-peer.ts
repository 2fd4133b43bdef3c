// BGPPeer: a router that nodes tell of their pods' addresses.

import { isAbsolute } from "node:path";
import { explain, parsedText, prefixText } from "@podwire/shared/contracts/schemas";
import { Address, AddressError } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { Node } from "./node.ts";
import { isName, type StoredObject } from "./object.ts";
import { isRoutable } from "./peer.ts";
import { matches, selectorSchema } from "./selector.ts";

const NO_EXPORT = [0xffff, 0xff01];

/** The two numbers of a standard community or the three of a large one. Undefined for any other text. */
export function parseCommunity(text: string): number[] | undefined {
  const typed = text.trim().toLowerCase();
  if (typed === "no-export") return NO_EXPORT;
  if (!/^\d{1,10}(:\d{1,10}){1,2}$/.test(typed)) return undefined;
  const parts = typed.split(":").map(Number);
  return parts.every((part) => part < 2 ** (parts.length === 2 ? 16 : 32)) ? parts : undefined;
}

function routerAddress(text: string): Address | "gateway" {
  if (text.toLowerCase() === "gateway") return "gateway";
  const address = Address.parse(text);
  const isAmbiguous = address.family === 6 ? address.isLinkLocal : text === "255.255.255.255";
  if (isRoutable(address) && !isAmbiguous) return address;
  throw new AddressError(`a node cannot dial ${address}; give a unicast address of the router, or "gateway"`);
}

const whole = (min: number, max: number) => z.int().check(z.gte(min), z.lte(max));
const asn = whole(1, 2 ** 32 - 2).check(
  z.refine((number) => number !== 23_456, "23456 is reserved; give the 4-byte number itself"),
);
const name = z.string().check(z.refine(isName, "expected a name in lower case"));
const community = z.custom<string>(
  (text) => typeof text === "string" && parseCommunity(text) !== undefined,
  'expected no-export, or the like of "64512:7" or "64512:7:1", in quotes',
);

const passwordSchema = z
  .object({
    secretKeyRef: z.optional(z.object({ name, key: z.string().check(z.minLength(1), z.maxLength(253)) })),
    file: z.optional(z.string().check(z.maxLength(255), z.refine(isAbsolute, "expected an absolute path"))),
  })
  .check(z.refine(({ secretKeyRef, file }) => !secretKeyRef !== !file, "give either secretKeyRef or file"));

const specSchema = z.object({
  address: parsedText(routerAddress),
  asn,
  localAsn: asn,
  port: z._default(whole(1, 65_535), 179),
  nodeSelector: z.optional(selectorSchema),
  pools: z.optional(z.array(name).check(z.maxLength(64))),
  loadBalancers: z._default(z.array(prefixText()).check(z.maxLength(64)), []),
  communities: z._default(z.array(community).check(z.maxLength(32)), []),
  holdTimeSeconds: z._default(whole(3, 65_535), 90),
  restartTimeSeconds: z._default(whole(1, 4095), 300),
  connectRetrySeconds: z._default(whole(1, 3600), 10),
  multihop: z._default(z.boolean(), false),
  password: z.optional(passwordSchema),
});

const statusSchema = z.object({ established: z.int(), nodes: z.int(), message: z.optional(z.string()) });

export type BgpPeerSpec = z.output<typeof specSchema>;
export type BgpPeerStatus = z.output<typeof statusSchema>;
export type PasswordSource = z.output<typeof passwordSchema>;

export interface BgpPeer {
  name: string;
  created: string;
  /** Absent where it cannot be read. `problem` then says why. */
  spec?: BgpPeerSpec;
  problem?: string;
}

export function readBgpPeer({ metadata, spec }: StoredObject): BgpPeer {
  const { data, error } = specSchema.safeParse(spec ?? {});
  const problem = error && `spec.${explain(error)}`;
  return { name: metadata.name, created: metadata.creationTimestamp ?? "", spec: data, problem };
}

export function readBgpPeerWithStatus(object: StoredObject): BgpPeer & { status?: BgpPeerStatus } {
  return { ...readBgpPeer(object), status: statusSchema.safeParse(object.status).data };
}

export const isPeerOf = ({ spec }: BgpPeer, { labels }: Node): boolean =>
  spec !== undefined && matches(spec.nodeSelector, labels);
