// A node or a namespace that asks for more than its share, as the controller and the commands see it.
import { expect, test } from "vitest";
import { NAMESPACES, NETWORKS, NODES, PODS, POOLS, STATEFUL_SETS } from "../../../controller/api/index.ts";
import { attempt, eventually, PODWIRE, testScope } from "../../support/index.ts";
import { startSite } from "./site.ts";

const times = <T>(length: number, item: (index: number) => T) => Array.from({ length }, (_, index) => item(index));
const NO_BLOCKS = { blocks: [], want: [], released: [] };

async function start() {
  const site = await startSite(testScope(), "--cluster-cidr=10.244.0.0/16");
  await eventually(() => site.poolStatus("default"));
  async function podwire(...words: string[]) {
    const { stdout } = await attempt([PODWIRE, ...words, `--store=${site.storeSpec}`, "-o", "json"]);
    return JSON.parse(stdout);
  }
  /** A Node whose agent has said this. */
  function addReportingNode(name: string, report: object, networks: object[] = []) {
    const annotations = {
      "podwire.io/report": JSON.stringify({ version: 1, addresses: ["192.0.2.1/24"], mode: "auto", ...report }),
      "podwire.io/network-report": JSON.stringify({ version: 1, networks }),
    };
    return site.store.create(NODES, { metadata: { name, annotations } });
  }
  const problems = async () => (await podwire("status")).problems.map(({ name, reason }) => `${name} ${reason}`);
  return { ...site, podwire, problems, addReportingNode };
}

const listing = (cidrs: string[]) => ({ ...NO_BLOCKS, blocks: cidrs.map((cidr) => ({ cidr, used: 1 })) });

test.each([
  ["an address in each /24", times(256, (index) => `10.244.${index}.9/32`), "reported"],
  ["fifteen /20s", times(15, (index) => `10.244.${16 * index}.0/20`), "leased"],
])("a node that reports %s gets no more than its cap", async (_, cidrs, use) => {
  const site = await start();
  await site.addReportingNode("greedy", listing(cidrs));
  await site.expectEvent("greedy", /BlockLimitExceeded: .*pool default/);
  await eventually(async () => expect((await site.poolStatus("default")).ipv4.blocks.free).toBe("240"), 30_000);

  const honest = await site.startNode("honest");
  expect((await honest.addPod("web")).addresses).toEqual(["10.244.16.2"]);
  expect((await site.podwire("whois", "10.244.3.9")).matches).toMatchObject([{ use, node: "greedy" }]);
  expect((await site.podwire("whois", "10.244.200.9")).matches).toMatchObject([{ use: "free" }]);
  expect(await site.problems()).toContain("greedy BlockLimitExceeded");
});

test("a Network's pool has a cap too", async () => {
  const site = await start();
  const pool = { ipv4: "10.80.0.0/24", maxBlocksPerNode: 2 };
  await site.store.create(NETWORKS, { metadata: { name: "blue" }, spec: { type: "routed", pool } });
  await eventually(() => site.poolStatus("podwire-network-112001"));
  const entry = { name: "blue", number: 112_001, member: true, attachments: 1, ends: [] };
  const cidrs = times(8, (index) => `10.80.0.${32 * index + 9}/32`);
  await site.addReportingNode("greedy", NO_BLOCKS, [{ ...entry, ...listing(cidrs) }]);

  await site.expectEvent("greedy", /BlockLimitExceeded: .*Network blue/);
  const free = async () => (await site.poolStatus("podwire-network-112001")).ipv4.blocks.free;
  await eventually(async () => expect(await free()).toBe("6"), 30_000);
  expect((await site.podwire("whois", "10.80.0.9")).matches).toMatchObject([{ use: "reported", node: "greedy" }]);
  expect(await site.problems()).toContain("greedy BlockLimitExceeded");
});

test("a sticky address needs the real StatefulSet for an owner, and room under the namespace's cap", async () => {
  const site = await start();
  await site.editSpec(POOLS, "default", { maxClaimsPerNamespace: 1 });
  await site.store.create(NAMESPACES, { metadata: { name: "shop" } });
  const spec = { replicas: 100_000 };
  const set = await site.store.create(STATEFUL_SETS, { metadata: { namespace: "shop", name: "db" }, spec });
  await site.addReportingNode("a", NO_BLOCKS);
  function addPod(name: string, uid: string) {
    const ownerReferences = [{ kind: "StatefulSet", name: "db", uid }];
    const metadata = { namespace: "shop", name, ownerReferences, annotations: { "podwire.io/sticky": "true" } };
    return site.store.create(PODS, { metadata, spec: { nodeName: "a" } });
  }
  const claimed = async () => (await site.blocks()).flatMap(({ claim }) => claim?.pod ?? []);

  await addPod("db-7", "not-the-sets");
  await site.expectEvent("db-7", /AddressRefused: .*another uid/);
  await addPod("db-0", set.metadata.uid);
  await eventually(async () => expect(await claimed()).toEqual(["db-0"]));
  await addPod("db-1", set.metadata.uid);
  await site.expectEvent("db-1", /AddressRefused: .*maxClaimsPerNamespace/);
  const refused = async () => (await site.problems()).filter((problem) => problem.startsWith("shop/")).sort();
  expect(await refused()).toEqual(["shop/db-1 AddressRefused", "shop/db-7 AddressRefused"]);

  await site.editSpec(POOLS, "default", { maxClaimsPerNamespace: 5 });
  await eventually(async () => expect((await claimed()).sort()).toEqual(["db-0", "db-1"]));
  expect(await refused()).toEqual(["shop/db-7 AddressRefused"]);
});
