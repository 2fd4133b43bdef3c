// The `ipam` section. Besides `subnets`, it takes the keys of host-local.
import { type AddressRange, layOut } from "@podwire/shared/contracts/block-layout";
import { addressText, prefixText } from "@podwire/shared/contracts/schemas";
import { Address, type Prefix } from "@podwire/shared/ip";
import * as z from "zod/mini";
import { checkSubnet, readSubnets } from "../protocol/config.ts";
import { unsupported } from "../protocol/errors.ts";
import { anyCase, badConfig, field, type Input, validate } from "../protocol/input.ts";
import type { Outcome } from "../protocol/result.ts";
import { byFamily } from "./candidates.ts";

interface HostLocalRange {
  subnet: Prefix;
  rangeStart?: Address;
  rangeEnd?: Address;
  gateway?: Address;
}

/** The most range sets in a config. Each gives an address, and all of those must fit in one file name. */
const LIMIT_GROUPS = 5;
const LIMIT_RANGES = 256;

/** Reads the range sets. A container gets one address from each. */
export function readRanges(input: Input): AddressRange[][] {
  const section = field(input, "ipam");
  if (field(section, "resolvConf")) throw unsupported("resolvConf", 'Give "dns" to the plugin that calls this one.');
  const address = z.optional(addressText());
  const range = anyCase({ subnet: prefixText(), rangeStart: address, rangeEnd: address, gateway: address });
  const sets = z.array(z.array(range).check(z.minLength(1), z.maxLength(LIMIT_RANGES)));
  const given = [
    ...validate(sets, field(field(input, "runtimeConfig"), "ipRanges") ?? [], "ipRanges"),
    ...(field(section, "subnet") === undefined ? [] : [[validate(range, section, "ipam")]]),
    ...validate(sets, field(section, "ranges") ?? [], "ipam.ranges"),
  ];
  const groups = [...byFamily(readSubnets(section) ?? []), ...given.map((set) => set.map(rangeOf))];
  if (groups.length === 0) throw badConfig("ipam: it has no addresses", 'Give "subnets", "subnet" or "ranges".');
  if (groups.length > LIMIT_GROUPS) throw badConfig(`ipam: give at most ${LIMIT_GROUPS} sets of ranges`);
  if (groups.some((group) => new Set(group.map(({ subnet }) => subnet.family)).size > 1)) {
    throw badConfig("ipam.ranges: a set mixes IPv4 and IPv6", "Give each family a set of its own.");
  }
  const sorted = groups.flat().sort((a, b) => Address.compare(a.first, b.first));
  for (const [index, { first }] of sorted.entries()) {
    const before = sorted[index - 1];
    if (before && Address.compare(first, before.last) <= 0) throw badConfig(`ipam: two ranges hold ${first}`);
  }
  return groups;
}

export function readRoutes(input: Input): Outcome["routes"] {
  const route = anyCase({ dst: prefixText(), gw: z.optional(addressText()) });
  return validate(z.array(route), field(field(input, "ipam"), "routes") ?? [], "ipam.routes");
}

function rangeOf({ subnet, rangeStart, rangeEnd, gateway }: HostLocalRange): AddressRange {
  checkSubnet(subnet, "ipam");
  const whole = layOut(subnet);
  // With a gateway elsewhere, the second address is free for a container.
  const [first, last] = [rangeStart ?? whole.gateway, rangeEnd ?? whole.last];
  const ordered = [whole.gateway, first, last, whole.last];
  if (ordered.some((address, i) => Address.compare(ordered[i - 1] ?? address, address) > 0)) {
    throw badConfig(`ipam: ${first} to ${last} is not a range within ${whole.gateway} to ${whole.last}`);
  }
  if (gateway && gateway.family !== subnet.family)
    throw badConfig(`ipam: ${gateway} cannot be the gateway of ${subnet}`);
  return { subnet, first, last, gateway: gateway ?? whole.gateway };
}
