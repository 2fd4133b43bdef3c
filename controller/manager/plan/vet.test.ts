import { Prefix } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { readNode } from "../../api/node.ts";
import { readPool } from "../../api/pool.ts";
import { plan } from "./plan.ts";

function nodeAt(name: string, address: string, addresses: string[]) {
  const report = { version: 1, addresses, mode: "auto", blocks: [], want: [], released: [] };
  const metadata = { name, annotations: { "podwire.io/report": JSON.stringify(report) } };
  return [name, readNode({ metadata, status: { addresses: [{ type: "InternalIP", address }] } })];
}

test.each([
  ["its InternalIP", ["192.0.2.1/24"], ["192.0.2.1/24"], 0],
  ["another of its addresses", ["198.51.100.1/24"], ["198.51.100.1/24"], 0],
  ["another node's address", ["192.0.2.2/24"], ["192.0.2.1/32"], 1],
  ["a pod's address", ["10.244.7.7/24"], ["192.0.2.1/32"], 1],
  ["a Service's address beside its own", ["192.0.2.1/24", "fd00:96::a/64"], ["192.0.2.1/24"], 1],
])("what peers are told of a node that reports %s", (_, reported, told, complaints) => {
  const cidrs = ["10.244.0.0/16"];
  const cluster = {
    pools: [readPool({ metadata: { name: "pods" }, spec: { ipv4: { cidrs } }, status: { cidrs } })],
    blocks: [],
    unreadable: [],
    nodes: new Map([nodeAt("a", "192.0.2.1", reported), nodeAt("b", "192.0.2.2", ["192.0.2.2/24"])]),
    namespaces: new Map(),
    claimingPods: new Map(),
    statefulSets: new Map(),
    serviceRanges: [Prefix.parse("fd00:96::/112")],
  };
  const { created, warnings } = plan(cluster, { now: 0, quarantineMs: 0, newLeaseId: () => "1" });
  expect(JSON.parse(JSON.stringify(created.map(({ peer }) => peer.addresses)))).toEqual([told, ["192.0.2.2/24"]]);
  expect(warnings.map(({ about, reason }) => `${about.name} ${reason}`)).toEqual(
    Array(complaints).fill("a BadAnnotation"),
  );
});
