// A cluster outlives an upgrade, so every release must read what the first one wrote. Add samples; never change one.
import { Prefix } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { poolUpdate } from "../manager/default-pool/write.ts";
import { plan } from "../manager/plan/plan.ts";
import { rangeNamed, readBlock } from "./block.ts";
import sample from "./format-v1.json" with { type: "json" };
import { readNode } from "./node.ts";
import { readPool } from "./pool.ts";

const plain = (value) => JSON.parse(JSON.stringify(value));
const pool = readPool(sample.pool);
const node = readNode({ metadata: { name: "a", labels: { zone: "a" }, annotations: sample.nodeAnnotations } });

test("a pool, and the settings that it was made from, are read whole", () => {
  expect(plain([pool.spec, pool.status])).toEqual([sample.pool.spec, sample.pool.status]);
  const settings = { clusterCidr: sample.pool.status.cidrs.map(Prefix.parse), blockSize: { 4: 24, 6: 64 } };
  expect(poolUpdate([pool], settings)).toBeUndefined();
  expect(poolUpdate([pool], { blockSize: {} })).toBeUndefined();
});

test.each(Object.entries(sample.blocks))("the block %s is read whole, and its name gives its range", (name, spec) => {
  expect(plain(readBlock({ metadata: { name }, spec }))).toEqual(spec);
  expect(String(rangeNamed(name))).toBe(spec.cidr);
});

test("a node's annotations are read whole", () => {
  expect(plain(node)).toMatchObject({ endpoint: "198.51.100.11", mtu: 1400, mode: "auto", problems: [] });
  expect(plain(node.report)).toEqual(JSON.parse(sample.nodeAnnotations["podwire.io/report"]));
});

test("a controller that finds them all writes nothing", () => {
  const cluster = {
    pools: [pool],
    blocks: Object.entries(sample.blocks).map(([name, spec]) => readBlock({ metadata: { name }, spec })),
    unreadable: [],
    nodes: new Map([["a", node]]),
    namespaces: new Map(),
    claimingPods: new Map(),
    statefulSets: new Map([["shop/db", { start: 0, end: 1 }]]),
    serviceRanges: [],
  };
  const now = Date.parse("2026-01-01T00:06:00Z");
  const { created, changed, nodes, pools, warnings } = plan(cluster, { now, quarantineMs: 600_000 });
  expect(plain([...created, ...changed, ...nodes, ...pools, ...warnings])).toEqual([]);
});
