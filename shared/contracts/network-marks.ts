// What every node, in every release, must derive alike about a Network.

import { Address, type Family, Mac } from "../ip/index.ts";
import { digest } from "./digest.ts";

/** A Network's number is its VNI, its routing table and the group of its links. */
export const FIRST_NUMBER = 112_001;
export const LAST_NUMBER = 112_999;
/** The group of an attachment whose Network is gone. Nothing passes it. */
export const PARKED_GROUP = 112_000;
/** The priority of a Network's routing rules, ahead of the default network's. */
export const RULE_PRIORITY = 29_000;

export const bridgeName = (number: number): string => `pw-br${number}`;
export const tunnelName = (number: number): string => `pw-vx${number}`;

/** A routed network's next hop. No host has the IPv4 one, so no host can be reached at it. */
export const routedGateway = (family: Family): Address => Address.parse(family === 4 ? "169.254.1.1" : "fe80::1");

/**
 * An attachment's MAC. It is derived from the address, so a node knows every MAC of a peer's block without learning.
 */
export function macOf(addresses: Address[]): Mac {
  const ipv4 = addresses.find(({ family }) => family === 4);
  if (ipv4) return Mac.fromBytes(Uint8Array.of(0x0a, 0x58, ...ipv4.toBytes()));
  return macNamed(String(addresses[0]));
}

export function macNamed(name: string): Mac {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(digest(name));
  return Mac.fromBytes(Uint8Array.of(0x06, ...bytes.subarray(0, 5)));
}
