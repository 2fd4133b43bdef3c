// The fast path changes nothing but speed.
import { once } from "node:events";
import { setTimeout as pause } from "node:timers/promises";
import { beforeAll, expect, test } from "vitest";
import { LIFETIME_MS } from "../../../controller/agent/features/fastpath/program/egress.ts";
import { secondsToSend } from "../../lab/plugin/transfer.ts";
import { app, putPolicy, startPod } from "../../lab/policy/objects.ts";
import {
  addTable,
  countArrivals,
  ECHO_PORT,
  eventually,
  type Namespace,
  probe,
  suiteScope,
  testScope,
} from "../../support/index.ts";
import { expectFast } from "./paths.ts";
import { conversations, play } from "./random.ts";
import { attached, converse, filtersOn, SERVICE_PORT, type Site, startSite } from "./site.ts";

const scope = suiteScope();
let site: Site;

beforeAll(async () => {
  site = await startSite(scope);
});

const conntrack = (...words: string[]) => site.a.namespace.run(["conntrack", ...words]);

test("every kind of path is served from the cache, and the metrics count that", async () => {
  for (const path of Object.values(site.paths)) await expectFast(testScope(), path);
  const [hits, misses] = await Promise.all(
    ["hits", "misses"].map((name) => site.a.metric(`podwire_fast_path_${name}_total`)),
  );
  expect(misses).toBeGreaterThan(0);
  expect(hits).toBeGreaterThan(5 * misses);
});

test.for([0, 1])("the cache encapsulates by itself, unless the tunnel has a qdisc (family %i)", async (family) => {
  const { a, client, far } = site;
  const sent = async () => (await a.namespace.ipJson("-s link show pw-vxlan"))[0].stats64.tx.packets;
  async function byDevice(): Promise<number> {
    const before = await sent();
    await (await converse(testScope(), client, "tcp", far.addresses[family])).repeat(100);
    return (await sent()) - before;
  }
  await eventually(async () => (await filtersOn(a, "pw-vxlan")).includes("podwire_tunnel"));
  expect(await byDevice()).toBeLessThan(50);
  await a.namespace.run(["tc", ..."qdisc add dev pw-vxlan root tbf rate 1gbit burst 100k limit 1m".split(" ")]);
  testScope().defer(() => a.namespace.run(["tc", "qdisc", "delete", "dev", "pw-vxlan", "root"]));
  await eventually(async () => (await filtersOn(a, "pw-vxlan")).includes("podwire_egress"));
  await eventually(async () => (await byDevice()) >= 100);
});

test("a flow that conntrack forgets is judged again within a second", async () => {
  const { ask, repeat } = await converse(testScope(), site.client, "udp", site.local.addresses[0]);
  await repeat(10);
  await addTable(
    testScope(),
    site.a.namespace,
    "chain forward { type filter hook forward priority 0; ct state new drop; }",
  );
  await conntrack("-D", "-p", "udp", "--dport", String(ECHO_PORT));
  await pause(1000);
  await expect(ask("x", 500)).rejects.toThrow("aborted");
});

test("another pod cannot send in a cached flow's name", async () => {
  const { client, local, direct } = site;
  const { repeat } = await converse(testScope(), client, "udp", direct.addresses[0], ECHO_PORT, 4000);
  await local.ip(
    `address add ${client.addresses[0]}/32 dev lo`,
    `route add ${direct.addresses[0]} via ${local.result.ips[0].gateway} src ${client.addresses[0]}`,
  );
  testScope().defer(() => local.ip(`address delete ${client.addresses[0]}/32 dev lo`));
  const forger = await converse(testScope(), local, "udp", direct.addresses[0], ECHO_PORT, 4000);
  const forged = `ip saddr ${client.addresses[0]} udp length 9`;
  const [sent, arrived] = [
    await countArrivals(testScope(), site.a.namespace, forged),
    await countArrivals(testScope(), direct, forged),
  ];
  for (let round = 0; round < 10; round++) {
    await repeat(3, "longer");
    forger.udp.send("x", ECHO_PORT, direct.addresses[0]);
  }
  await repeat(1, "longer");
  expect([await sent(), await arrived()]).toEqual([10, 0]);
});

test.for([0, 1])("a packet that is too large for the route gets its ICMP error (family %i)", async (family) => {
  const { a, client, local } = site;
  const address = local.addresses[family];
  const route = `${address} dev ${local.veth} table 9 mtu lock 1300`;
  const [ip, rule] = [["ip", family ? "-6" : "-4"], `iif ${client.veth} table 9 priority 9`.split(" ")];
  await a.namespace.ip(`route add ${route}`);
  await a.namespace.run([...ip, "rule", "add", ...rule]);
  testScope().defer(() =>
    Promise.all([a.namespace.run([...ip, "rule", "delete", ...rule]), client.run([...ip, "route", "flush", "cache"])]),
  );
  const { repeat, ask } = await converse(testScope(), client, "tcp", address);
  await repeat(20);
  await ask("x".repeat(100_000));
  expect(await client.run([...ip, "route", "get", address])).toContain("mtu 1300");
});

test("packets that another program marks or changes go the usual way", async () => {
  const { a, client, local } = site;
  const changes = {
    4001: "meta mark set 0x10",
    4002: "ip dscp set cs1",
    4003: "ip ttl set 9",
    4004: "ct mark set 0xff",
  };
  const rules = Object.entries(changes).map(([port, change]) => `udp sport ${port} ${change};`);
  await addTable(testScope(), a.namespace, `chain forward { type filter hook forward priority 0; ${rules.join(" ")} }`);
  for (const port of Object.keys(changes)) {
    const usual = await countArrivals(testScope(), a.namespace, `udp sport ${port}`);
    await (await converse(testScope(), client, "udp", local.addresses[0], ECHO_PORT, Number(port))).repeat(20);
    expect(await usual()).toBe(20);
  }
});

test("a flow outlives its conntrack timeout, and an idle connection keeps the long one", async () => {
  const { a, client, services } = site;
  for (const name of ["udp_timeout", "udp_timeout_stream"]) {
    const was = a.namespace.sysctl(`netfilter/nf_conntrack_${name}`);
    a.namespace.sysctl(`netfilter/nf_conntrack_${name}`, 2);
    testScope().defer(() => void a.namespace.sysctl(`netfilter/nf_conntrack_${name}`, was));
  }
  const entry = (protocol: string) => conntrack("-L", "-p", protocol, "--sport", "4010", "-o", "id");
  const [udp, tcp] = await Promise.all(
    ["udp", "tcp"].map((protocol) => converse(testScope(), client, protocol, services.far[0], SERVICE_PORT, 4010)),
  );
  await udp.ask();
  const [id] = /id=\d+/.exec(await entry("udp"));
  for (let round = 0; round < 40; round++) await Promise.all([udp.ask(), tcp.ask("x".repeat(50_000)), pause(100)]);
  expect(await entry("udp")).toContain(id);
  expect(Number(/(\d+) ESTABLISHED/.exec(await entry("tcp"))[1])).toBeGreaterThan(3600);
});

test("connections close cleanly through a Service, whatever conntrack has missed of them", async () => {
  const { client, local, services } = site;
  const open = (port: number) => converse(testScope(), client, "tcp", services.local[0], SERVICE_PORT, port);
  const ended = await open(4020);
  await ended.repeat(50, "x".repeat(100_000));
  await once(ended.tcp.end(), "close");
  await eventually(async () => expect(await conntrack("-L", "-p", "tcp", "--sport", "4020")).toContain("TIME_WAIT"));

  const [reset, idle] = [await open(4021), await open(4022)];
  await idle.repeat(5);
  await reset.repeat(50, "x".repeat(100_000));
  await pause(LIFETIME_MS);
  reset.tcp.resetAndDestroy();
  await eventually(async () => expect(await local.run(["ss", "-Htn", "dport", "4021"])).toBe(""));
  await eventually(async () => expect(await conntrack("-L", "-p", "tcp", "--sport", "4021")).toBe(""));
  expect(await conntrack("-L", "-p", "tcp", "--sport", "4022")).toContain("ESTABLISHED");
});

test("a limit of 10 Mbit/s holds in each direction", async () => {
  const { a, store, client, far } = site;
  const limited = (name: string, bandwidth: object) =>
    startPod(store, a, "default", name, { runtimeConfig: { bandwidth } });
  const sender = await limited("sender", { egressRate: 10e6, egressBurst: 2 ** 31 - 1 });
  const receiver = await limited("receiver", { ingressRate: 10e6, ingressBurst: 2 ** 31 - 1 });
  await attached(a, receiver.veth);
  const BYTES = 2_000_000;
  for (const [from, to] of [
    [client, receiver],
    [sender, far],
  ]) {
    expect((8 * BYTES) / (await secondsToSend(from, to, to.addresses[0], BYTES))).toBeLessThan(10.5e6);
  }
  await expectFast(testScope(), { ...site.paths["the same node"], addresses: receiver.addresses });
});

test("a reused address gets none of its former pod's flows", async () => {
  const { store, client, b } = site;
  await putPolicy(store, "closed", "all", { policyTypes: ["Ingress"] });
  const former = await startPod(store, b, "default", "former");
  const [address] = former.addresses;
  await attached(b, former.veth);
  const { udp, repeat } = await converse(testScope(), client, "udp", address);
  await repeat(20);
  using _sending = setInterval(() => udp.send("x", ECHO_PORT, address), 1);
  await former.del();
  const next = await startPod(store, b, "closed", "next", { runtimeConfig: { ips: former.addresses } });
  expect(next.addresses).toEqual(former.addresses);
  await attached(b, next.veth);
  await pause(2 * LIFETIME_MS);
  const { kernel } = JSON.parse(await next.run(["nstat", "--json", "--ignore", "--noupdate", "--zeros"]));
  expect([kernel.UdpInDatagrams, kernel.UdpNoPorts]).toEqual([0, 0]);
});

async function setOffload(namespace: Namespace, state: string): Promise<void> {
  for (const { ifname } of await namespace.ipJson("link show type veth")) {
    await namespace.run(["ethtool", "-K", ifname, "tx", state, "rx", state]);
  }
}

test("random traffic looks the same to both ends with it on and off, with checksum offload and without", async () => {
  const { store, nodes, pods, client, direct, outside, router } = site;
  const denied = await startPod(store, site.a, "default", "denied");
  await putPolicy(store, "default", "denied", { podSelector: app("denied"), policyTypes: ["Ingress"] });
  await putPolicy(store, "default", "local", {
    podSelector: app("local"),
    ingress: [{ from: [{ podSelector: app("client") }] }],
  });
  for (const from of [client, direct])
    await eventually(() => expect(probe(from, "udp", denied.addresses[0], { timeoutMs: 300 })).rejects.toThrow());
  await eventually(() => expect(probe(direct, "udp", site.local.addresses[0], { timeoutMs: 300 })).rejects.toThrow());
  await eventually(() => probe(client, "udp", site.local.addresses[0], { timeoutMs: 300 }));

  async function playBoth() {
    const seen = [];
    // With it off on the nodes alone, they segment what their pods have left whole.
    for (const [seed, [ofPods, ofNodes]] of [
      ["on", "on"],
      ["on", "off"],
      ["off", "off"],
    ].entries()) {
      for (const pod of [...pods, outside.namespace]) await setOffload(pod, ofPods);
      for (const node of [...nodes.map(({ namespace }) => namespace), router]) await setOffload(node, ofNodes);
      seen.push(await play(site, conversations(seed, 56), denied));
    }
    return seen;
  }
  const hits = () => site.a.metric("podwire_fast_path_hits_total");
  const before = await hits();
  const fast = await playBoth();
  expect((await hits()) - before).toBeGreaterThan(2000);

  for (const node of nodes) {
    await node.agent().stop();
    await node.startAgent("--fast-path=false");
    await eventually(async () => !(await filtersOn(node, "eth0")).includes("podwire"));
  }
  const usual = await playBoth();
  expect(fast).toEqual(usual);
  for (const { received } of usual) {
    expect(received.map(({ headers }) => headers.length > 0)).toEqual([true, true, true, true, false, true]);
    expect(received.map(({ badPackets }) => badPackets)).toEqual([0, 0, 0, 0, 0, 0]);
  }
});
