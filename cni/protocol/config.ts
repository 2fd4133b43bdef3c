import { prefixText } from "@podwire/shared/contracts/schemas";
import type { Prefix } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { StoreId } from "../store/layout.ts";
import { IDENTIFIER } from "./environment.ts";
import { unsupported } from "./errors.ts";
import { badConfig, field, type Input, validate } from "./input.ts";

const DEFAULT_STATE_DIR = "/var/lib/podwire";
const LIMIT_TEXT = 1024;
const LIMIT_SUBNETS = 256;
const MTU = { default: 1500, 4: 576, 6: 1280, max: 65535 };

/** Reads the network's name and state directory. `section` holds the plugin's own keys: the config, or its `ipam`. */
export function readNetwork(input: Input, section: unknown): StoreId {
  const text = z.string();
  const name = validate(text, field(input, "name"), "name");
  if (!IDENTIFIER.test(name)) {
    const rule = 'Start with a letter or digit; then use those, "_", "." and "-".';
    throw badConfig(`name: ${JSON.stringify(name.slice(0, 80))} is not a network name`, rule);
  }
  const stateDir = validate(text, field(section, "stateDir") ?? DEFAULT_STATE_DIR, "stateDir");
  if (!stateDir.startsWith("/") || stateDir.includes("\0")) throw badConfig("stateDir: expected an absolute path");
  const network = { name, stateDir };
  for (const [key, { length }] of Object.entries(network)) {
    if (length > LIMIT_TEXT) throw badConfig(`${key}: give at most ${LIMIT_TEXT} characters`);
  }
  return network;
}

/** Reads `subnets`. Undefined if the config leaves them to the agent. */
export function readSubnets(section: unknown): Prefix[] | undefined {
  const value = field(section, "subnets");
  if (value === undefined) return undefined;
  if (Array.isArray(value) && (value.length === 0 || value.length > LIMIT_SUBNETS)) {
    throw badConfig(`subnets: give 1 to ${LIMIT_SUBNETS}`);
  }
  const subnets = validate(z.array(prefixText()), value, "subnets");
  for (const [index, subnet] of subnets.entries()) {
    checkSubnet(subnet, "subnets");
    const other = subnets.slice(0, index).find((earlier) => earlier.overlaps(subnet));
    if (other) throw badConfig(`subnets: ${other} and ${subnet} overlap`, "List each address once.");
  }
  return subnets;
}

export function checkSubnet(subnet: Prefix, path: string): void {
  if (subnet.size < 4n) {
    throw badConfig(`${path}: ${subnet} has no room for a gateway and a pod`, "Use at least a /30, or a /126.");
  }
  if (subnet.first.isUnspecified || subnet.first.isLoopback || subnet.first.isMulticast || subnet.first.isMapped) {
    throw badConfig(`${path}: ${subnet} is not a range of unicast addresses`, "Use a private range.");
  }
}

/** Rejects other plugins' keys, which would seem to work if they were ignored as unknown keys are. */
export function refuseForeignKeys(input: Input): void {
  if (field(field(input, "ipam"), "type")) {
    throw unsupported("ipam", 'podwire allocates its own addresses. Remove it, and list the ranges in "subnets".');
  }
  if (field(input, "ipMasq")) {
    throw unsupported("ipMasq", "The agent masquerades. Without one, add a rule of your own: see docs/plugin.md.");
  }
}

export function readMtu(input: Input, subnets: Prefix[] = []): number {
  // The reference plugins take 0 for "the default".
  const mtu = validate(z.number(), field(input, "mtu") ?? 0, "mtu") || MTU.default;
  const min = Math.max(MTU[4], ...subnets.map((subnet) => MTU[subnet.family]));
  if (Number.isInteger(mtu) && mtu >= min && mtu <= MTU.max) return mtu;
  throw badConfig(`mtu: ${mtu} is not a whole number from ${min} to ${MTU.max}`);
}
