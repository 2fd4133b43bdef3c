import { VNI } from "@podwire/shared/contracts/marks";
import { Address } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { tunnelMac } from "./vxlan-link.ts";

test("nodes of every release derive the same tunnel", () => {
  const macs = ["192.0.2.11", "2001:db8::11"].map((endpoint) => String(tunnelMac(Address.parse(endpoint))));
  expect([VNI, ...macs]).toEqual([28791, "0a:5a:c0:00:02:0b", "0e:7b:25:67:ea:af"]);
});
