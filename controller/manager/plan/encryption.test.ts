import { expect, test } from "vitest";
import { readNode } from "../../api/node.ts";
import { readPool } from "../../api/pool.ts";
import { plan } from "./plan.ts";

const keyOf = (letter: string) => Buffer.alloc(32, letter).toString("base64");
const cidrs = ["10.244.0.0/16"];

/** Plans three times, as the blocks and the pool's status of each plan are stored. */
function settle(
  nodes: Record<string, { phase: string; key: string } | undefined>,
  before = { blocks: [], encrypted: undefined },
) {
  const read = Object.entries(nodes).map(([name, own], index) => {
    const encryption = own && { phase: own.phase, key: keyOf(own.key), port: 28_792 };
    const address = `192.0.2.${name.charCodeAt(0)}`;
    const report = {
      version: 1,
      addresses: [`${address}/24`],
      mode: "auto",
      encryption,
      blocks: [],
      want: [],
      released: [],
    };
    const metadata = {
      name,
      creationTimestamp: `2026-01-0${index + 1}T00:00:00Z`,
      annotations: { "podwire.io/report": JSON.stringify(report) },
    };
    return [name, readNode({ metadata, status: { addresses: [{ type: "InternalIP", address }] } })];
  });
  let { blocks, encrypted } = before;
  let warnings = [];
  for (let round = 0; round < 3; round++) {
    const pools = [readPool({ metadata: { name: "pods" }, spec: { ipv4: { cidrs } }, status: { cidrs, encrypted } })];
    const cluster = {
      pools,
      blocks,
      unreadable: [],
      nodes: new Map(read),
      namespaces: new Map(),
      claimingPods: new Map(),
      statefulSets: new Map(),
      serviceRanges: [],
    };
    const result = plan(cluster, { now: 0, quarantineMs: 1000, newLeaseId: () => "1" });
    const next = (block) => result.changed.find((change) => change.before === block)?.after ?? block;
    blocks = [...blocks.map(next), ...result.created];
    ({ encrypted } = result.statuses.get("pods"));
    warnings = result.warnings.map(({ about, reason }) => `${about.name} ${reason}`);
  }
  return {
    blocks,
    encrypted,
    warnings,
    keys: Object.fromEntries(blocks.map(({ node, peer }) => [node, peer?.encryption?.key])),
  };
}

const on = (key: string) => ({ phase: "On", key });
const following = (key: string) => ({ phase: "Following", key });

test("a key that two nodes claim stays with the one that has it, though that is the younger", () => {
  const first = settle({ a: on("a"), b: on("b") });
  expect(settle({ a: on("b"), b: on("b") }, first)).toMatchObject({
    keys: { a: undefined, b: keyOf("b") },
    warnings: ["a DuplicateKey"],
  });
});

test("of two that come with one key, the older has it", () => {
  expect(settle({ b: on("x"), a: on("x") })).toMatchObject({
    keys: { a: undefined, b: keyOf("x") },
    warnings: ["a DuplicateKey"],
  });
});

test("a deleted node's key leaves its blocks at once", () => {
  expect(settle({ a: on("a") }, settle({ a: on("a"), b: on("b") })).keys).toEqual({ a: keyOf("a"), b: undefined });
});

test("encryption is required from when every node is on until none is", () => {
  const some = settle({ a: on("a"), b: undefined });
  const all = settle({ a: on("a"), b: on("b") }, some);
  const joined = settle({ a: on("a"), b: following("b"), c: undefined }, all);
  const none = settle({ a: following("a"), b: following("b"), c: undefined }, joined);
  expect([some, all, joined, none].map(({ encrypted }) => encrypted)).toEqual([undefined, true, true, undefined]);
});
