import { expect, test } from "vitest";
import { readBlock } from "../../api/block.ts";
import { readNode } from "../../api/node.ts";
import { readPool } from "../../api/pool.ts";
import { plan } from "./plan.ts";

function planFor({ cidrs, blockSize = 24, blocks = [], pool = {} }, node) {
  const pools = [
    readPool({ metadata: { name: "pods" }, spec: { ipv4: { cidrs, blockSize } }, status: { cidrs }, ...pool }),
  ];
  const none = new Map();
  const rest = { unreadable: [], serviceRanges: [], namespaces: none, claimingPods: none, statefulSets: none };
  const nodes = new Map([["a", readNode({ metadata: { name: "a" }, ...node })]]);
  return plan({ pools, blocks, nodes, ...rest }, { now: 0, quarantineMs: 0, newLeaseId: () => "1" });
}

test("no block is made of two ranges that touch, where blockSize has outgrown them", () => {
  const { created, statuses } = planFor({ cidrs: ["10.0.0.0/24", "10.0.1.0/24", "10.1.0.0/22"], blockSize: 23 }, {});
  expect(created.map(({ cidr }) => String(cidr))).toEqual(["10.1.0.0/23"]);
  expect(statuses.get("pods").ipv4.blocks).toEqual({ total: "2", used: "1", free: "1" });
});

test("a Node that tells of no address, as a damaged one does, is still reached where it was", () => {
  const since = new Date(0).toISOString();
  const held = { cidr: "10.0.0.0/24", pool: "pods", masquerade: true, node: "a", lease: { id: "1", since } };
  const spec = { ...held, phase: "Active", since, peer: { addresses: ["192.0.2.1/24"], mode: "auto" } };
  const cluster = { cidrs: ["10.0.0.0/16"], blocks: [readBlock({ metadata: { name: "10-0-0-0-24" }, spec })] };
  expect(planFor(cluster, {}).changed).toEqual([]);
  const moved = planFor(cluster, { status: { addresses: [{ type: "InternalIP", address: "192.0.2.9" }] } });
  expect(String(moved.changed[0].after.peer.addresses[0].address)).toBe("192.0.2.9");
});

test("a leader that finds a pool or a Node damaged recalls none of their blocks", () => {
  const since = new Date(0).toISOString();
  const held = { cidr: "10.0.0.0/24", pool: "pods", masquerade: true, node: "a", lease: { id: "1", since } };
  const spec = { ...held, phase: "Active", since, peer: { addresses: ["192.0.2.1/24"], mode: "auto" } };
  const blocks = [readBlock({ metadata: { name: "10-0-0-0-24" }, spec })];
  const cidrs = ["10.0.0.0/16"];
  const choosy = { spec: { ipv4: { cidrs }, nodeSelector: { matchLabels: { zone: "a" } } } };
  expect(planFor({ cidrs, blocks, pool: choosy }, {}).changed).toMatchObject([{ after: { phase: "Recalled" } }]);
  expect(planFor({ cidrs, blocks, pool: choosy }, { damaged: "cut short" }).changed).toEqual([]);
  const pool = { spec: undefined, status: undefined, damaged: "cut short" };
  expect(planFor({ cidrs, blocks, pool }, {}).changed).toEqual([]);
});

test("a block outside every pool leaves its Node's annotation before it is freed, so no plan blames the entry", () => {
  const since = new Date(0).toISOString();
  const peer = { addresses: ["192.0.2.1/24"], mode: "auto" };
  const spec = { cidr: "10.9.0.0/24", pool: "pods", masquerade: true, node: "a", phase: "Reserved", since, peer };
  const blocks = [readBlock({ metadata: { name: "10-9-0-0-24" }, spec })];
  const cidrs = ["10.0.0.0/16"];
  const listing = { metadata: { name: "a", annotations: { "podwire.io/pod-cidrs": "10.9.0.0/24" } } };
  expect(planFor({ cidrs, blocks }, listing)).toMatchObject({
    changed: [],
    nodes: [{ patch: { annotations: { "podwire.io/pod-cidrs": null } } }],
    warnings: [],
  });
  expect(planFor({ cidrs, blocks }, {}).changed).toMatchObject([{ before: blocks[0], after: undefined }]);
  expect(planFor({ cidrs }, listing).warnings).toMatchObject([{ reason: "BadAnnotation" }]);
});

const FLANNEL = {
  "flannel.alpha.coreos.com/kube-subnet-manager": "true",
  "flannel.alpha.coreos.com/backend-type": "vxlan",
};

test("a node of flannel's that gets no block is not marked unavailable, which would taint it", () => {
  const conditionOf = (annotations) =>
    planFor({ cidrs: [] }, { metadata: { name: "a", annotations } }).nodes[0]?.patch.status?.conditions[0].status;
  expect([conditionOf({}), conditionOf(FLANNEL)]).toEqual(["True", undefined]);
});

test.each([
  ["Converted", ["10.0.7.0/24"]],
  ["Finished", ["10.0.7.0/24", "10.0.255.0/24"]],
])("a node that wants two blocks in the phase %s of a takeover gets %j", (phase, cidrs) => {
  const want = [{ pool: "pods", family: 4, blocks: 2 }];
  const report = { version: 1, addresses: [], mode: "auto", blocks: [], want, released: [], takeover: { phase } };
  const metadata = { name: "a", annotations: { ...FLANNEL, "podwire.io/report": JSON.stringify(report) } };
  const { created } = planFor({ cidrs: ["10.0.0.0/16"] }, { metadata, spec: { podCIDRs: ["10.0.7.0/24"] } });
  expect(created.map(({ cidr }) => String(cidr))).toEqual(cidrs);
});
