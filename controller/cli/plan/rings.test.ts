import { Address } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { backboneAddress, decodeRing, podsPrefix, servicesPrefix, zonePrefix } from "./rings.ts";

const decode = (text) => JSON.parse(JSON.stringify(decodeRing(Address.parse(text)) ?? null));

test.each([
  ["10.0.35.5", { ring: "backbone", prefix: "10.0.0.0/16", region: 2, zone: 3, node: 5 }],
  ["10.2.49.44", { ring: "zone", prefix: "10.2.48.0/20", region: 2, zone: 3, node: 300 }],
  ["10.15.255.254", { ring: "zone", prefix: "10.15.240.0/20", region: 15, zone: 15, node: 4094 }],
  ["10.2.1.10", { ring: "services", prefix: "10.2.0.0/20", region: 2, index: 266 }],
  ["10.16.0.0", { ring: "pods", prefix: "10.16.0.0/12", region: 1, index: 0 }],
  ["::ffff:10.33.0.1", { ring: "pods", prefix: "10.32.0.0/12", region: 2, index: 65537 }],
])("%s is decoded", (text, place) => {
  expect(decode(text)).toEqual(place);
});

test.each(["11.2.48.1", "a02:3001::", "10.0.3.5", "10.0.32.5", "10.0.35.0", "10.0.35.255", "10.2.48.0", "10.2.63.255"])(
  "%s means nothing in the rings",
  (text) => {
    expect(decode(text)).toBeNull();
  },
);

test("every region and zone is decoded as it was encoded", () => {
  for (let region = 1; region <= 15; region++) {
    expect(decodeRing(servicesPrefix(region).last)).toMatchObject({ ring: "services", region });
    expect(decodeRing(podsPrefix(region).last)).toMatchObject({ ring: "pods", region });
    for (let zone = 1; zone <= 15; zone++) {
      expect(decodeRing(backboneAddress(region, zone, 254))).toMatchObject({
        ring: "backbone",
        region,
        zone,
        node: 254,
      });
      expect(decodeRing(zonePrefix(region, zone).nth(1))).toMatchObject({ ring: "zone", region, zone, node: 1 });
    }
  }
  expect(backboneAddress(1, 1, 255)).toBeUndefined();
});
