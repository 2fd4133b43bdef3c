// The four-ring scheme divides 10.0.0.0/8 among regions r and zones z, each from 1 to 15:
//   backbone  10.0.(16r+z).n    nodes 1 to 254 of each zone, as its gateways
//   zone      10.r.(16z).0/20   nodes 1 to 4094
//   services  10.r.0.0/20
//   pods      10.(16r).0.0/12

import { type Address, Prefix } from "@podwire/shared/ip";

export const MAX_RING_IDS = 15;
export const MAX_ZONE_NODES = 4094;
const MAX_GATEWAYS = 254;

export type RingPlace =
  | { ring: "backbone" | "zone"; prefix: Prefix; region: number; zone: number; node: number }
  | { ring: "services" | "pods"; prefix: Prefix; region: number; index: number };

const whole = (): Prefix => Prefix.parse("10.0.0.0/8");

export function backbonePrefix(): Prefix {
  return whole().subnet(16, 0);
}

export function zonePrefix(region: number, zone: number): Prefix {
  return whole().subnet(16, region).subnet(20, zone);
}

export function servicesPrefix(region: number): Prefix {
  return zonePrefix(region, 0);
}

export function podsPrefix(region: number): Prefix {
  return whole().subnet(12, region);
}

/** Undefined for a node whose id is too high for a gateway. */
export function backboneAddress(region: number, zone: number, node: number): Address | undefined {
  return node <= MAX_GATEWAYS ? backbonePrefix().subnet(20, region).subnet(24, zone).nth(node) : undefined;
}

/** What an address means in the four-ring scheme; undefined where the scheme gives it no meaning. */
export function decodeRing(given: Address): RingPlace | undefined {
  const address = given.unmap();
  if (!whole().contains(address)) return undefined;
  const [, second = 0, third = 0, fourth = 0] = address.toBytes();
  const indexIn = (prefix: Prefix): number => Number(prefix.indexOf(address));
  if (second === 0) {
    const [region, zone] = [third >> 4, third & 0xf];
    const isNode = region > 0 && zone > 0 && fourth > 0 && fourth <= MAX_GATEWAYS;
    return isNode ? { ring: "backbone", prefix: backbonePrefix(), region, zone, node: fourth } : undefined;
  }
  if (second > MAX_RING_IDS) {
    const prefix = podsPrefix(second >> 4);
    return { ring: "pods", prefix, region: second >> 4, index: indexIn(prefix) };
  }
  const zone = third >> 4;
  const prefix = zonePrefix(second, zone);
  const index = indexIn(prefix);
  if (zone === 0) return { ring: "services", prefix, region: second, index };
  return index > 0 && index <= MAX_ZONE_NODES ? { ring: "zone", prefix, region: second, zone, node: index } : undefined;
}
