// The fast path beside other programs, and through restarts, faults and its own removal.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { beforeAll, expect, test } from "vitest";
import { MAX_FLOWS } from "../../../controller/agent/features/fastpath/cache.ts";
import { bindUdp } from "../../../controller/cli/demo/sockets.ts";
import { podwireJson } from "../../lab/cli/operator.ts";
import { ECHO_PORT, eventually, nft, PODWIRE, startFlow, suiteScope, testScope } from "../../support/index.ts";
import { expectFast } from "./paths.ts";
import { attached, converse, filtersOn, SERVICE_PORT, type Site, startSite } from "./site.ts";

const LIBERAL = "netfilter/nf_conntrack_tcp_be_liberal";
const scope = suiteScope();
let site: Site;

beforeAll(async () => {
  site = await startSite(scope);
});

const tc = (node: Site["a"], ...lines: string[]) =>
  node.namespace.run(["tc", "-s", "-batch", "-"], { input: `${lines.join("\n")}\n` });
const findings = async (node: Site["a"]) => (await podwireJson(node, "doctor")).findings;
const failures = async () =>
  (await podwireJson(site.a, "status")).problems.filter(({ reason }) => reason === "FastPathFailing");

/** Another program's filter, which passes each packet on to the next. */
async function addMirror(node: Site["a"], hook: string): Promise<void> {
  const filter = `dev ${hook} priority 49152 protocol ip`;
  await tc(node, `filter add ${filter} u32 match ip sport 4000 0xffff action mirred egress mirror dev lo continue`);
  testScope().defer(() => tc(node, `filter delete ${filter}`));
}

test("it works while the agent is down, and a new agent replaces it with no loss", async () => {
  const { a, client, services } = site;
  const flow = await startFlow(client, services.far[0], { port: SERVICE_PORT, intervalMs: 2 });
  const before = await filtersOn(a, "eth0");
  await a.agent().stop();
  await expectFast(testScope(), site.paths.masquerade);
  await a.startAgent();
  await eventually(
    async () => (await filtersOn(a, "eth0")) !== before && (await a.metric("podwire_fast_path_hits_total")) > 100,
  );
  expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
});

test("doctor names what is missing, and the agent repairs it", async () => {
  const { a, client } = site;
  expect(await findings(a)).toEqual([]);
  await site.freeze(a.agent());
  await tc(a, `qdisc delete dev ${client.veth} clsact`);
  await nft(a.namespace, "delete table inet podwire-fastpath");
  a.namespace.sysctl(LIBERAL, 0);
  const found = JSON.stringify(await findings(a).finally(() => process.kill(a.agent().pid, "SIGCONT")));
  for (const text of [`filters on ${client.veth}`, "podwire-fastpath", LIBERAL]) expect(found).toContain(text);
  await eventually(async () => expect(await findings(a)).toEqual([]), 30_000);
  await expectFast(testScope(), site.paths["the same node"]);
});

test("other programs' filters see every packet", async () => {
  const { a, client, local } = site;
  const hooks = [`${client.veth} ingress`, `${local.veth} egress`];
  for (const hook of hooks) await addMirror(a, hook);
  await eventually(async () => (await filtersOn(a, local.veth)).includes("podwire_egress"), 30_000);
  const before = await a.metric("podwire_fast_path_hits_total");
  await (await converse(testScope(), client, "udp", local.addresses[0], ECHO_PORT, 4000)).repeat(100);
  for (const hook of hooks) expect(await tc(a, `filter show dev ${hook}`)).toMatch(/Sent \d+ bytes 100 pkt/);
  expect((await a.metric("podwire_fast_path_hits_total")) - before).toBeGreaterThan(100);
});

test("more flows than the cache holds are all answered, each to its own port", async () => {
  const { client, local } = site;
  const [SOCKETS, PORTS] = [100, Math.ceil(MAX_FLOWS / 100)];
  await nft(
    local,
    `table ip wide { chain in { type nat hook prerouting priority 0; udp dport 10000-20000 redirect to ${ECHO_PORT}; }; }`,
  );
  const sockets = Array.from({ length: SOCKETS }, () => bindUdp(client.path, 4));
  let [answered, wrong] = [0, 0];
  for (const [number, socket] of sockets.entries()) {
    testScope().defer(() => void socket.close());
    socket.on("message", (data, from) => (String(data).endsWith(` ${number}:${from.port}`) ? answered++ : wrong++));
  }
  for (let round = 1; round <= 2 * PORTS; round++) {
    const port = 10_000 + (round >> 1);
    for (const [number, socket] of sockets.entries()) socket.send(`${number}:${port}`, port, local.addresses[0]);
    await eventually(() => answered + wrong === round * SOCKETS, 15_000, 25);
  }
  expect(wrong).toBe(0);
});

test("an uplink that has an ingress qdisc is named, and its packets go the usual way", async () => {
  const { b, client, direct } = site;
  await site.freeze(b.agent());
  await tc(b, "qdisc delete dev eth0 clsact", "qdisc add dev eth0 ingress").finally(() =>
    process.kill(b.agent().pid, "SIGCONT"),
  );
  await eventually(async () => expect(JSON.stringify(await failures())).toContain("eth0 has an ingress qdisc"), 30_000);
  await (await converse(testScope(), client, "tcp", direct.addresses[0])).repeat(20);
  await tc(b, "qdisc delete dev eth0 ingress");
  await attached(b, "eth0");
  await eventually(async () => expect(await failures()).toEqual([]), 30_000);
});

test("an agent that may not load it says so, removes the old one and serves pods", async () => {
  const { c, client, far } = site;
  const script = join(scope.tempDir(), "podwire");
  writeFileSync(script, `#!/bin/sh\nexec setpriv --bounding-set=-bpf,-sys_admin ${PODWIRE} "$@"\n`, { mode: 0o755 });
  await c.agent().stop();
  c.useExecutable(script);
  await c.startAgent();
  await eventually(
    async () => expect(JSON.stringify(await failures())).toMatch(/does not load the fast path.*BPF and PERFMON/),
    30_000,
  );
  expect(await findings(c)).toMatchObject([{ check: "fast-path" }]);
  expect(await tc(c, "qdisc show")).not.toContain("clsact");
  await (await converse(testScope(), client, "tcp", far.addresses[0])).repeat(20);
});

test("turned off, it leaves nothing but others' filters, and connections that were cached go on", async () => {
  const { a, client, services } = site;
  await addMirror(a, `${client.veth} ingress`);
  const { repeat } = await converse(testScope(), client, "tcp", services.local[0], SERVICE_PORT);
  await repeat(50, "x".repeat(100_000));
  await a.agent().stop();
  await a.startAgent("--fast-path=false");
  await eventually(() => a.namespace.sysctl(LIBERAL) === "0");
  await pause(600);
  await repeat(5, "x".repeat(100_000));
  expect(await nft(a.namespace, "list tables")).not.toContain("fastpath");
  expect(a.namespace.sysctl("netfilter/nf_conntrack_tcp_timeout_unacknowledged")).toBe("300");
  const withClsact = [...(await tc(a, "qdisc show")).matchAll(/clsact ffff: dev (\S+)/g)].map(([, link]) => link);
  expect(withClsact).toEqual([client.veth]);
  expect(await filtersOn(a, client.veth)).toMatch(/^(?!.*podwire).*u32/s);
});

test("cleanup removes it", async () => {
  const { b } = site;
  await b.agent().stop();
  expect(await b.namespace.run([PODWIRE, "cleanup", ...b.dirFlags])).toContain("the fast path on eth0");
  expect(await tc(b, "qdisc show")).not.toContain("clsact");
  expect(await nft(b.namespace, "list tables")).not.toContain("podwire");
  expect(b.namespace.sysctl(LIBERAL)).toBe("0");
});
