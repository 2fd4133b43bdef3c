import { Address } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { readNetwork } from "../../api/network.ts";
import { poolName } from "../../api/network-number.ts";
import { NUMBERS, poolSpecFor, signatureOf } from "../../api/network-pool.ts";
import { readNode } from "../../api/node.ts";
import { readPool } from "../../api/pool.ts";
import { planNetworks } from "./plan.ts";

const network = (name: string, type = "routed", ipv4 = "10.80.0.0/24") =>
  readNetwork({ metadata: { name }, spec: { type, pool: { ipv4 } } });

function poolFor({ name, spec }, number: number, accepted = true) {
  return readPool({
    metadata: { name: poolName(number), annotations: { "podwire.io/configured": signatureOf(name, spec) } },
    spec: JSON.parse(JSON.stringify(poolSpecFor(spec, number))),
    status: { cidrs: accepted ? [String(spec.pool.ipv4)] : [] },
  });
}

function node(name: string, entry: object | string) {
  const lists = { blocks: [], want: [], released: [] };
  const usual = { number: 112_001, member: true, attachments: 1, ends: [], ...lists };
  const networks = [entry].flat().map((each) => ({ ...usual, ...each }));
  const annotations = {
    "podwire.io/report": JSON.stringify({ version: 1, addresses: ["192.0.2.1/24"], mode: "auto", ...lists }),
    "podwire.io/network-report": typeof entry === "string" ? entry : JSON.stringify({ version: 1, networks }),
  };
  return readNode({ metadata: { name, annotations } });
}

function plan(networks, pools = [], nodes = []) {
  const none = new Map();
  const cluster = {
    pools,
    blocks: [],
    unreadable: [],
    serviceRanges: [],
    namespaces: none,
    claimingPods: none,
    statefulSets: none,
  };
  const options = { now: 0, quarantineMs: 0, newLeaseId: () => "id" };
  return planNetworks(networks, { ...cluster, nodes: new Map(nodes.map((each) => [each.name, each])) }, options);
}

const names = (objects) => objects.map(({ name }) => name);

test("a number that a node still reports is neither freed nor given to another Network", () => {
  const [old, late] = [poolFor(network("old"), 112_001), [node("a", { name: "old" })]];
  expect(plan([], [old], late).orphans).toEqual([]);
  expect(names(plan([network("new")], [], late).pools)).toEqual([poolName(112_002)]);
  expect(names(plan([], [old]).orphans)).toEqual([old.name]);
});

test("of two pools that two leaders made for one Network, the accepted one serves and the other goes", () => {
  const blue = network("blue");
  const { statuses, orphans } = plan([blue], [poolFor(blue, 112_001, false), poolFor(blue, 112_002)]);
  expect([statuses[0].number, names(orphans)]).toEqual([112_002, [poolName(112_001)]]);
});

test("a Network that cannot be read keeps its pool, and a report that cannot be read stops no other node", () => {
  const [blue, red] = [network("blue"), network("red", "routed", "10.81.0.0/24")];
  const pools = [poolFor(blue, 112_001), poolFor(red, 112_002)];
  const { orphans, leases } = plan([blue, network("red", "broken")], pools, [
    node("a", "{"),
    node("b", { name: "blue" }),
  ]);
  expect(orphans).toEqual([]);
  expect(leases.created.map((block) => `${block.cidr} ${block.node}`)).toEqual(["10.80.0.0/27 b"]);
});

test("when every number is taken, a Network says so", () => {
  const pools = NUMBERS.map((number) => poolFor(network(`n${number}`), number, false));
  expect(plan([network("late")], pools).statuses[0].problem).toMatch(/all 999 numbers are taken/);
});

test("a node that reports every number keeps no Network from getting one", () => {
  const hoarder = node(
    "a",
    NUMBERS.map((number) => ({ name: "made-up", number })),
  );
  const { pools, leases } = plan([network("new")], [], [hoarder, node("b", { name: "old" })]);
  expect(names(pools)).toEqual([poolName(112_002)]);
  expect(leases.warnings).toMatchObject([{ about: { name: "a" }, reason: "TooManyNetworks" }]);
});

test("no report makes a block in a wire's pool", () => {
  const wire = network("patch", "wire");
  const reporter = node("a", { name: "patch", blocks: [{ cidr: "10.80.0.0/27", used: 1 }] });
  expect(plan([wire], [poolFor(wire, 112_001)], [reporter]).leases.created).toEqual([]);
});

test("a port on a node that does not exist is reported", () => {
  const lan = network("lan", "bridged");
  lan.spec.port = { node: "mistyped", interface: "eth1" };
  expect(plan([lan], [poolFor(lan, 112_001)]).statuses[0].problem).toMatch(/node mistyped, which does not exist/);
});

test("of three that wait for a wire two get an end, and one that lost its block gets its own back", () => {
  const wire = network("patch", "wire");
  const end = (name: string, address?: string) =>
    node(name, { name: "patch", ends: [{ key: `pw${name.repeat(12)}`, address }] });
  const { leases } = plan([wire], [poolFor(wire, 112_001)], [end("a"), end("b"), end("c", "10.80.0.1")]);
  expect(leases.created.map((block) => `${block.cidr} ${block.node}`)).toEqual(["10.80.0.1/32 c", "10.80.0.2/32 a"]);
});

test("a wire's end is not reached at another node's address, whatever its own node reports", () => {
  const wire = network("patch", "wire");
  const at = (address: string, each) => ({ ...each, internalIps: [Address.parse(address)] });
  const nodes = [
    at("192.0.2.1", node("a", { name: "patch" })),
    at("192.0.2.2", node("b", { name: "patch", ends: [{ key: `pw${"b".repeat(12)}` }] })),
  ];
  const [{ peer }] = plan([wire], [poolFor(wire, 112_001)], nodes).leases.created;
  expect(peer.addresses.map(({ address }) => String(address))).toEqual(["192.0.2.2"]);
});
