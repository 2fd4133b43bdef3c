import { addressText, parsedText } from "@podwire/shared/contracts/schemas";
import { type Address, type Prefix, parseInterfaceAddress } from "@podwire/shared/ip";
import * as z from "zod/mini";
import { familiesSchema } from "./bgp-report.ts";
import { encryptionSchema } from "./encryption.ts";
import { flannelSchema } from "./flannel.ts";
import { isSame } from "./parse.ts";
import { PHASES } from "./takeover.ts";

export const MODES = ["auto", "direct", "vxlan"] as const;
export type Mode = (typeof MODES)[number];

/** A node's address with its subnet, stored as `192.0.2.11/24`. */
interface NodeAddress {
  address: Address;
  prefix: Prefix;
  toJSON(): string;
}

export function nodeAddress({ address, prefix }: { address: Address; prefix: Prefix }): NodeAddress {
  return { address, prefix, toJSON: () => `${address}/${prefix.length}` };
}

export const nodeAddressesSchema = z
  .array(parsedText((text) => nodeAddress(parseInterfaceAddress(text))))
  .check(z.maxLength(2));

export const peerSchema = z.object({
  addresses: nodeAddressesSchema,
  /** Where the tunnel is reached, if not at one of the addresses. */
  endpoint: z.optional(addressText()),
  /** Absent until the node's agent has reported; the subnets are unknown until then too. */
  mode: z.optional(z.literal(MODES)),
  /** Its agent answers path probes. One that does not takes every direct path to work. */
  probes: z.optional(z.boolean()),
  /** The families in which routers are told of all its blocks, so that a direct path may lead through them. */
  routed: z.optional(familiesSchema),
  encryption: z.optional(encryptionSchema),
  /** These two are present only during a takeover from flannel. */
  flannel: z.optional(flannelSchema),
  takeover: z.optional(z.literal(PHASES)),
});

/** How other nodes reach a node. */
export type Peer = z.output<typeof peerSchema>;

export function isSamePeer(a: Peer, b: Peer): boolean {
  const isShared = ({ address, prefix }: NodeAddress, index: number): boolean =>
    b.addresses[index]?.address.equals(address) === true && b.addresses[index].prefix.equals(prefix);
  return (
    a.mode === b.mode &&
    a.probes === b.probes &&
    a.takeover === b.takeover &&
    isSame(a.routed, b.routed) &&
    isSame(a.encryption, b.encryption) &&
    isSame(a.flannel, b.flannel) &&
    String(a.endpoint) === String(b.endpoint) &&
    a.addresses.length === b.addresses.length &&
    a.addresses.every(isShared)
  );
}

export function isRoutable(address: Address): boolean {
  return !(address.isUnspecified || address.isLoopback || address.isMulticast || address.isMapped || address.zone);
}
