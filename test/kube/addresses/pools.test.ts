import { beforeAll, beforeEach, expect, test } from "vitest";
import sample from "../../../controller/api/format-v1.json" with { type: "json" };
import { BLOCKS, NODES, POOLS } from "../../../controller/api/index.ts";
import { nameOf } from "../../lab/addresses/operator.ts";
import { eventually, suiteScope } from "../../support/index.ts";
import { type Plane, startPlane } from "./plane.ts";

const scope = suiteScope();
let plane: Plane;

beforeAll(async () => {
  plane = await startPlane(scope);
});
beforeEach(() => plane.clear());

const ipv4 = (...cidrs: string[]) => ({ ipv4: { cidrs } });
const addBlock = (spec, name = nameOf(spec.cidr)) => plane.store.create(BLOCKS, { metadata: { name }, spec });
const expectRanges = (pool: string, cidrs: string[], message: RegExp) =>
  eventually(async () =>
    expect(await plane.poolStatus(pool)).toMatchObject({
      cidrs,
      conditions: [{ message: expect.stringMatching(message) }],
    }),
  );

test.each([
  [{}, /give ipv4.cidrs, ipv6.cidrs or both/],
  [ipv4(), /at least 1 items/],
  [ipv4("10.1.0.1/16"), /IPv4 range with no host bits/],
  [ipv4("10.1.0.0"), /IPv4 range with no host bits/],
  [ipv4("010.1.0.0/16"), /IPv4 range with no host bits/],
  [ipv4("fd00::/56"), /IPv4 range with no host bits/],
  [{ ipv6: { cidrs: ["10.1.0.0/16"] } }, /IPv6 range with no host bits/],
  [{ ipv6: { cidrs: ["::ffff:10.1.0.0/112"] } }, /IPv6 range with no host bits/],
  [{ ipv4: { cidrs: ["10.1.0.0/16"], blockSize: 31 } }, /less than or equal to 30/],
  [{ ...ipv4("10.1.0.0/16"), exclude: ["10.1.0.5"] }, /must be a range/],
  [{ ...ipv4("10.1.0.0/16"), static: ["10.1.0.5/24"] }, /must be a range/],
  [{ ...ipv4("10.1.0.0/16"), state: "Off" }, /"Active", "Disabled", "Draining"/],
  [{ ...ipv4("10.1.0.0/16"), maxBlocksPerNode: 0 }, /greater than or equal to 1/],
])("the API server refuses the pool %j", (spec, reason) => expect(plane.addPool("bad", spec)).rejects.toThrow(reason));

test("the API server refuses a block under another name, with no node, or moved while it is leased", async () => {
  await expect(addBlock({ cidr: "10.1.0.0/24", node: "a" }, "mine")).rejects.toThrow(/such as 10-244-1-0-24/);
  await expect(addBlock({ cidr: "fd00:0::/64", node: "a" }, "fd00-0---64")).rejects.toThrow(/shortest form/);
  await expect(addBlock({ cidr: "10.1.0.1/24", node: "a" }, "10-1-0-1-24")).rejects.toThrow(/no host bits/);
  await expect(addBlock({ cidr: "10.1.0.0/24", pinned: true })).rejects.toThrow(/name the block's node/);
  const block = await addBlock({ cidr: "10.1.0.0/24", node: "a", lease: { id: "1", since: "2026-01-01T00:00:00Z" } });
  const moved = { ...block, spec: { ...block.spec, node: "b" } };
  await expect(plane.store.replace(BLOCKS, moved)).rejects.toThrow(/cannot change its node/);
});

test("the API server keeps every field of the first format", async () => {
  await plane.store.create(POOLS, sample.pool);
  await plane.store.patch(POOLS, sample.pool.metadata, { status: sample.pool.status });
  expect(await plane.list(POOLS)).toMatchObject([sample.pool]);
  for (const [name, spec] of Object.entries(sample.blocks)) expect((await addBlock(spec, name)).spec).toEqual(spec);
});

test("a pool's status counts exactly, in both families", async () => {
  await plane.addPool("both", { ...ipv4("10.1.0.0/22"), ipv6: { cidrs: ["FD00:1:0::/56"] }, exclude: ["10.1.3.9/32"] });
  await plane.addNode("a");
  const blocks = ["10.1.2.0/24", "fd00:1::/64"].map((cidr) => ({ cidr, used: 5 }));
  await plane.report("a", { blocks });
  plane.startController();
  const total = 256n * (2n ** 64n - 2n);
  await eventually(async () =>
    expect(await plane.poolStatus("both")).toMatchObject({
      cidrs: ["10.1.0.0/22", "fd00:1::/56"],
      ipv4: { addresses: { total: "759", used: "5", free: "754" }, blocks: { total: "3", used: "1", free: "2" } },
      ipv6: { addresses: { total: `${total}`, used: "5", free: `${total - 5n}` }, blocks: { free: "255" } },
    }),
  );
  const [heading, row] = (await plane.kubectl(["get", "addresspools"])).split("\n").map((line) => line.split(/ +/));
  expect(Object.fromEntries(heading.map((column, index) => [column, row[index]]))).toMatchObject({
    NAME: "both",
    CIDRS: '["10.1.0.0/22","fd00:1::/56"]',
    STATE: "Active",
    ACCEPTED: "True",
    "IPV4-USED": "5",
    "IPV4-FREE": "754",
    "IPV4-FREE-BLOCKS": "2",
    "IPV6-FREE-BLOCKS": "255",
  });
});

test("a range that overlaps a pool, the Services or a node is refused with the reason", async () => {
  await plane.addNode("a", { address: "198.51.100.7" });
  plane.startController();
  await plane.expectPublished("a", "10.244.0.0/24");
  const refused = [
    ["twin", "10.244.128.0/17", /overlaps 10\.244\.0\.0\/16 of pool default/],
    ["services", "10.96.0.0/20", /overlaps the Service range 10\.96\.0\.0\/16/],
    ["nodes", "198.51.100.0/24", /holds 198\.51\.100\.7, the address of node a/],
    ["narrow", "10.3.0.0/25", /smaller than one \/24 block/],
    ["multicast", "224.0.0.0/16", /not a range of unicast addresses/],
  ];
  for (const [name, cidr] of refused) await plane.addPool(name, { ...ipv4(cidr), priority: 9 });
  for (const [name, , reason] of refused) await expectRanges(name, [], reason);
  await plane.expectEvent("twin", /Overlap/);
  expect(await plane.kubectl(["describe", "addresspool", "twin"])).toMatch(/Warning +Overlap .* of pool default/);

  await plane.editSpec(POOLS, "default", ipv4("10.244.0.0/16", "10.96.0.0/24"));
  await expectRanges("default", ["10.244.0.0/16"], /Service range/);
  await plane.addNode("b");
  await plane.expectPublished("b", "10.244.1.0/24");
});

test("a pool in use that is shrunk, deleted or made again is drained, and no range is leased twice", async () => {
  const inUse = [{ cidr: "10.1.0.0/24", used: 2 }];
  await plane.addPool("other", { ...ipv4("10.9.0.0/24"), nodeSelector: { matchLabels: { none: "such" } } });
  await plane.addPool("pods", ipv4("10.1.0.0/23"));
  await plane.addNode("a");
  await plane.report("a", { blocks: inUse });
  plane.startController();
  await plane.expectBlocks({ "10.1.0.0/24": "a Active" });

  await plane.editSpec(POOLS, "pods", ipv4("10.1.1.0/24"));
  await plane.expectBlocks({ "10.1.0.0/24": "a Recalled", "10.1.1.0/24": "a Active" });

  await plane.remove(POOLS, "pods");
  await plane.expectBlocks({ "10.1.0.0/24": "a Recalled", "10.1.1.0/24": "a Recalled" });
  expect((await plane.block("10.1.0.0/24")).peer, "its pods are still reached").toBeDefined();
  await eventually(async () => expect(await plane.condition("a")).toMatchObject({ status: "True", reason: "NoPool" }));

  await plane.addNode("b", { labels: { zone: "b" } });
  const onlyB = { nodeSelector: { matchLabels: { zone: "b" } } };
  await plane.addPool("pods", { ipv4: { cidrs: ["10.1.0.0/23"], blockSize: 25 }, ...onlyB });
  await plane.expectEvent("b", /PoolExhausted/);
  await plane.report("a", { blocks: inUse, released: [(await plane.block("10.1.1.0/24")).lease.id] });
  await plane.expectBlocks({ "10.1.0.0/24": "a Recalled", "10.1.1.0/25": "b Reserved" });

  await plane.editSpec(POOLS, "pods", { nodeSelector: {} });
  await plane.expectBlocks({ "10.1.0.0/24": "a Active", "10.1.1.0/25": "b Reserved" });
});

test("a pinned block outlives its node, and one that cannot be used says why", async () => {
  await plane.addPool("pods", ipv4("10.1.0.0/16"));
  await addBlock({ cidr: "10.1.0.0/24", node: "z", pinned: true });
  await plane.addNode("a");
  await plane.report("a");
  plane.startController("--quarantine 0s");
  await plane.expectBlocks({ "10.1.0.0/24": "z Reserved", "10.1.1.0/24": "a Active" });
  await plane.addNode("z");
  await plane.report("z");
  await plane.expectBlocks({ "10.1.0.0/24": "z Active", "10.1.1.0/24": "a Active" });

  await addBlock({ cidr: "10.1.1.128/25", node: "z", pinned: true });
  await addBlock({ cidr: "10.2.0.0/24", node: "z", pinned: true });
  await plane.expectEvent("10-1-1-128-25", /Overlap: .* overlaps 10\.1\.1\.0\/24 of node a/);
  await plane.expectEvent("10-2-0-0-24", /NotInPool/);
  expect(await plane.kubectl(["describe", "addressblock", "10-2-0-0-24"])).toMatch(/Warning +NotInPool/);
  for (const cidr of ["10.1.1.128/25", "10.2.0.0/24"]) {
    expect((await plane.block(cidr)).peer, "no node routes to it").toBeUndefined();
    await plane.remove(BLOCKS, nameOf(cidr));
  }

  await plane.remove(NODES, "z");
  await plane.expectBlocks({ "10.1.0.0/24": "z Reserved", "10.1.1.0/24": "a Active" });
});

test("the default pool takes up a change of the settings, and otherwise keeps an operator's edits", async () => {
  let controller = plane.startController();
  await expectRanges("default", ["10.244.0.0/16"], /in force/);
  await controller.stop();
  await plane.editSpec(POOLS, "default", { ...ipv4("10.244.0.0/16", "10.1.0.0/16"), priority: 3 });
  controller = plane.startController();
  await expectRanges("default", ["10.244.0.0/16", "10.1.0.0/16"], /in force/);
  await controller.stop();
  plane.startController("--cluster-cidr 10.244.0.0/15 --block-size 26");
  await expectRanges("default", ["10.244.0.0/15"], /in force/);
  expect((await plane.get("addresspool", "default")).spec).toMatchObject({ ipv4: { blockSize: 26 }, priority: 3 });
});
