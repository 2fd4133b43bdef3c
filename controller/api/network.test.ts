import { expect, test } from "vitest";
import samples from "../../test/contracts/format-v1.json" with { type: "json" };
import { readNetwork } from "./network.ts";
import { poolOfNetwork, poolSpecFor } from "./network-pool.ts";
import { formatNetworkReports, networkReportsOf } from "./network-report.ts";
import { readNode } from "./node.ts";
import { readPool } from "./pool.ts";

const pool = { ipv4: "10.80.0.0/24" };
const read = (spec: object, name = "blue") =>
  readNetwork({ metadata: { name }, spec: { type: "bridged", pool, ...spec } });
const stored = (name: string) => samples.find(({ object }) => object.metadata.name === name).object;

test.each([
  [{ type: "vlan" }, /spec.type: expected routed or bridged or wire/],
  [{ pool: {} }, /give ipv4, ipv6 or both/],
  [{ pool: { ipv4: "fd00::/64" } }, /expected an IPv4 range/],
  [{ pool: { ipv4: "10.80.0.0/31" } }, /at least a \/30/],
  [{ pool: { ipv4: "10.80.0.0/28", blockSize: 27 } }, /smaller than one block/],
  [{ pool: { ipv6: "fd00::/64" }, mtu: 1000 }, /at least 1280/],
  [{ type: "wire", gateway: "10.80.0.1" }, /only for a bridged network/],
  [{ gateway: "10.81.0.1" }, /not an address of spec.pool/],
  [{ podSelector: {} }, /needs spec.namespaces/],
  [{ port: { node: "a", interface: "eth0; drop" } }, /expected an interface's name/],
  [{ routes: [{ to: "fd00::/8" }] }, /needs an IPv6 pool/],
  [{ routes: [{ to: "10.80.0.0/25" }] }, /own pool/],
  [{ routes: [{ to: "0.0.0.0/0" }, { to: "0.0.0.0/0" }] }, /repeats/],
  [{ type: "routed", routes: [{ to: "0.0.0.0/0" }] }, /needs via/],
])("%j is refused", (spec, message) => {
  expect(read(spec).problem).toMatch(message);
});

test("a name that could not be a directory's, or fit in an alias, has no spec", () => {
  for (const name of ["a.b", "n".repeat(33)]) expect(read({}, name)).toMatchObject({ spec: undefined });
});

test("a router's address is kept from members, at the cost of its block only where a block could give it out", () => {
  const excluded = (gateway: string) => String(poolSpecFor(read({ gateway }).spec, 112_001).exclude);
  expect(["10.80.0.1", "10.80.0.33", "10.80.0.254"].map(excluded)).toEqual(["", "", "10.80.0.254/32"]);
});

test("a pool and a report of the first format keep their meaning", () => {
  const network = readNetwork(stored("lan"));
  const made = stored("podwire-network-112002");
  expect(poolOfNetwork(network, [readPool(made)]).number).toBe(112_002);
  expect(JSON.parse(JSON.stringify(poolSpecFor(network.spec, 112_002)))).toEqual(made.spec);
  const node = readNode(stored("a"));
  expect(JSON.parse(formatNetworkReports(networkReportsOf(node)))).toEqual(JSON.parse(node.networkReport));
});
