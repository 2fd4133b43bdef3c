import { readFileSync } from "node:fs";
import { dirname } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { parseAllDocuments } from "yaml";
import { POOLS } from "../../../controller/api/index.ts";
import type { AgentHost, AgentPod } from "../../support/agent.ts";
import { eventually, PODWIRE, run, suiteScope, testScope } from "../../support/index.ts";
import { type Lab, startLab } from "../cluster/lab.ts";
import { podwire, podwireJson } from "./operator.ts";

const scope = suiteScope();
let lab: Lab;
let a: AgentHost, b: AgentHost;
let cart: AgentPod;

beforeAll(async () => {
  lab = await startLab(scope);
  [a, b] = [await lab.startNode("a"), await lab.startNode("b")];
  cart = await a.addPod("cart", { namespace: "shop" });
  await (await a.addPod("import", { namespace: "shop" })).del();
});

test("the manual shows what status, whois and doctor print", async () => {
  const page = readFileSync(new URL("../../../docs/cli.md", import.meta.url), "utf8").split("## podwire ip")[0];
  const examples = [...page.matchAll(/^\$ (.*)\n((?:(?!\$ |```).*\n)*)/gm)];
  expect(examples.map(([, command]) => command).join()).toMatch(/status.*whois.*doctor/);
  const env = { PATH: `${dirname(PODWIRE)}:${process.env.PATH}`, PODWIRE_STATE_DIR: a.stateDir };
  const steady = (text: string) => text.trimEnd().replace(/pw\w{12}|\S+T\S+Z|(?<=^container +)\S+/gm, "*");
  for (const [, command, output] of examples) {
    const shown = async () => steady((await a.namespace.attempt(["sh", "-c", `${command} 2>&1`], { env })).stdout);
    await eventually(async () => expect(await shown()).toBe(steady(output)), 30_000);
  }
});

const whois = (...words: string[]) => podwireJson(a, "whois", ...words);

test("an address, a pod, a veth and a container each lead to all the others", async () => {
  const place = { use: "pod", pool: "default", node: "a", pod: "shop/cart", interface: cart.veth, ifname: "eth0" };
  const v4 = { ...place, address: cart.addresses[0], block: "10.244.0.0/24", containerId: cart.name };
  const v6 = { ...v4, address: cart.addresses[1], block: "fd00:10:244::/64" };
  expect(await whois(cart.addresses[0])).toMatchObject({ exitCode: 0, matches: [v4], notes: [] });
  expect((await whois(cart.addresses[1])).matches).toMatchObject([v6]);
  for (const name of ["shop/cart", "cart", `${cart.veth}@if2`, cart.name]) {
    expect((await whois(name)).matches, name).toMatchObject([v4, v6]);
  }
  expect(await whois("cart", "-n", "other")).toMatchObject({ exitCode: 1, matches: [] });
});

test.each([
  ["10.244.0.0/23", ["10.244.0.0/24 block a", "10.244.0.2 pod a", "10.244.1.0/24 block b"]],
  ["b", ["10.244.1.0/24 block b", "192.168.1.12 node b", "fd00:1::12 node b", "fd00:10:244:1::/64 block b"]],
  ["192.168.1.12", ["192.168.1.12 node b"]],
  ["10.244.1.1", ["10.244.1.1 gateway b"]],
  ["10.244.1.255", ["10.244.1.255 reserved b"]],
  ["10.244.1.9", ["10.244.1.9 leased b"]],
  ["10.244.9.9", ["10.244.9.9 free"]],
  ["192.0.2.1", []],
])("%s is %j", async (what, expected) => {
  const { exitCode, matches, ring } = await whois(what);
  expect(matches.map(({ address, use, node }) => [address, use, node].join(" ").trim())).toEqual(expected);
  expect({ exitCode, ring }).toEqual({ exitCode: expected.length > 0 ? 0 : 1, ring: undefined });
});

test("an address that has changed hands has the right holder at each time, with no agent running", async () => {
  const runtimeConfig = { ips: ["10.244.1.50"] };
  const now = () => new Date().toISOString();
  await b.agent().stop();
  testScope().defer(() => b.startAgent());
  const before = now();
  const first = await b.addPod("first", { runtimeConfig });
  const during = now();
  await first.del();
  const between = new Date(Date.now() + 1).toISOString();
  const second = await b.addPod("second", { runtimeConfig });
  testScope().defer(second.del);
  const holders = async (...flags) =>
    (await podwireJson(b, "whois", "10.244.1.50", ...flags)).matches.map(({ pod }) => pod);
  expect(await holders("--at", before)).toEqual([]);
  expect(await holders("--at", during)).toEqual(["default/first"]);
  expect(await holders("--at", between)).toEqual([]);
  expect(await holders("--at", "0s")).toEqual(["default/second"]);
  expect(await holders("--history")).toEqual(["default/first", "default/second"]);
  expect((await podwireJson(b, "whois", first.veth, "--history")).matches).toHaveLength(2);
});

test("without the cluster a node knows its own pods, and does not deny the others", async () => {
  const lost = "--store=dir:/dev/null/store";
  expect(await whois("cart", lost)).toMatchObject({
    exitCode: 0,
    matches: [{ node: "a" }, { node: "a" }],
    notes: [expect.stringContaining("cannot read the cluster")],
  });
  expect(await whois("10.244.1.9", lost)).toMatchObject({ exitCode: 3, matches: [] });
  expect((await podwire(a, "whois", "10.244.0.2", "--history", `--state-dir=${scope.tempDir()}`)).exitCode).toBe(3);
  expect(await podwire(a, "whois", "010.244.0.2")).toMatchObject({
    exitCode: 2,
    stderr: expect.stringContaining("octal"),
  });
});

test("the four rings are decoded for an address that nothing else explains, and in a cluster planned so", async () => {
  // Its pools would change what the other tests are told, so it has a cluster of its own.
  const lab = await startLab(testScope());
  const node = await lab.startNode("a");
  const whois = (address: string) => podwireJson(node, "whois", address);
  expect((await whois("10.1.16.5")).ring).toEqual({
    ring: "zone",
    prefix: "10.1.16.0/20",
    region: 1,
    zone: 1,
    node: 5,
  });
  for (const document of parseAllDocuments(await run([PODWIRE, "plan", "--scheme=rings", "--regions=2"]))) {
    await lab.store.create(POOLS, document.toJS());
  }
  await eventually(async () =>
    expect(await whois("10.32.0.7")).toMatchObject({
      exitCode: 0,
      matches: [{ pool: "pods-r2-z1" }],
      ring: { ring: "pods", region: 2, index: 7 },
    }),
  );
});
