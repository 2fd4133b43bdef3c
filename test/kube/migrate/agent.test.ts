// The agent's part of a takeover, driven by the Node's annotation alone, on flannel's backends and kinds of rules.
import { readdirSync, readFileSync, readlinkSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { ECHO_PORT, echoServer, eventually, nft, probe, start, testScope } from "../../support/index.ts";
import { dropPodAddresses, filterFrames } from "../../support/switch.ts";
import { story } from "../harness/story.ts";
import { type Host, type SiteOptions, startSite } from "./site.ts";
import { holdConnections, inBothFamilies } from "./traffic.ts";

const HOST_PORT = 8007;
const LIMITED = {
  portMappings: ["tcp", "udp"].map((protocol) => ({ hostPort: HOST_PORT, containerPort: ECHO_PORT, protocol })),
  bandwidth: { egressRate: 10_000_000, egressBurst: 1_000_000, ingressRate: 20_000_000, ingressBurst: 1_000_000 },
};

/** Two nodes of flannel's with two pods each, agents that stand by, and traffic. */
async function startPair(options: SiteOptions) {
  const site = await startSite(testScope(), options);
  const hosts = [await site.addHost("a"), await site.addHost("b")];
  const [a, b] = hosts;
  await Promise.all(hosts.map((host) => host.startFlannel()));
  const [[a1, a2], [b1, b2]] = await Promise.all(
    hosts.map(async (host) => [await host.startPod(`${host.name}1`, LIMITED), await host.startPod(`${host.name}2`)]),
  );
  await Promise.all(hosts.map((host) => host.startAgent()));
  for (const host of hosts) await host.inPhase("Standby");
  for (const { namespace } of [...hosts, site.outside]) await echoServer(namespace);
  const paths = [
    ...inBothFamilies("on one node", a2, a1.addresses),
    ...inBothFamilies("across nodes", a1, b1.addresses),
    ...inBothFamilies("across nodes, back", b2, a2.addresses),
    ...inBothFamilies("a node to its pod", a.namespace, a2.addresses),
    ...inBothFamilies("a node to another's pod", b.namespace, a2.addresses),
    ...inBothFamilies("a pod to another node", a2, b.addresses),
    ...inBothFamilies("a hostPort", site.outside.namespace, a.addresses, HOST_PORT),
    ...inBothFamilies("a hairpin", a1, a.addresses, HOST_PORT),
    ...inBothFamilies("to the outside", a2, site.outside.addresses),
  ];
  const traffic = await holdConnections(paths);
  /** `moves` is how often pods went on or off a bridge. Each time, a path can lose the packet that is on its way. */
  async function expectUnbroken(moves: number): Promise<void> {
    await traffic.expectOpen();
    const { broken, lost } = await traffic.stop();
    expect(broken).toEqual([]);
    expect(lost).toBeLessThanOrEqual(moves * paths.length);
  }
  return { site, hosts, a, b, a1, a2, b1, traffic, expectUnbroken };
}

async function convert(host: Host): Promise<void> {
  await host.stopFlannel();
  await host.request("flannel");
  await host.inPhase("Converted");
}

async function finish(hosts: Host[]): Promise<void> {
  for (const host of hosts) await host.request("switch");
  for (const host of hosts) await host.inPhase("Switched");
  for (const host of hosts) await host.request("finish");
  for (const host of hosts) await host.inPhase("Finished");
}

const deviceTo = async (host: Host, address: string) => (await host.namespace.ipJson(`route get ${address}`))[0].dev;

test.each<[string, SiteOptions]>([
  ["host-gw, with iptables-legacy", { backend: { Type: "host-gw" }, rules: "iptables-legacy" }],
  ["VXLAN with DirectRouting, with nftables", { backend: { Type: "vxlan", DirectRouting: true }, rules: "nftables" }],
])("%s: nodes are taken over under traffic, and nothing of flannel is left", async (_, options) => {
  const { site, hosts, a, b, a1, a2, traffic, expectUnbroken } = await startPair(options);
  const limits = async () =>
    (await a.namespace.run(["tc", "qdisc"]))
      .match(/tbf.* rate \w+/g)
      ?.map((line) => line.split(" ").at(-1))
      .sort();
  const foreign = "-A POSTROUTING -d 198.51.100.1/32 -j MASQUERADE";
  await a.namespace.run(["iptables-legacy", "-t", "nat", ...foreign.split(" ")]);
  await convert(a);
  await traffic.expectOpen();
  expect(await deviceTo(a, (await b.startPod("late")).addresses[0])).toBe("eth0");
  await convert(b);
  await finish(hosts);
  await expectUnbroken(2);

  for (const host of hosts) expect(await host.leftovers()).toBe("");
  for (const host of hosts) expect(await host.doctor()).toEqual([]);
  expect(await a.namespace.run(["iptables-legacy-save", "-t", "nat"])).toContain(foreign);
  expect(a.namespace.sysctl("ipv4/conf/eth0/rp_filter")).not.toBe("2");
  expect(await limits()).toEqual(["10Mbit", "20Mbit"]);
  const shaped = async () =>
    Number(/dev pw\w+b root.*\n Sent \d+ bytes (\d+)/.exec(await a.namespace.run(["tc", "-s", "qdisc"]))?.[1]);
  const sentBefore = await shaped();
  await probe(a1, "tcp", a2.addresses[0]);
  expect(await shaped()).toBeGreaterThan(sentBefore);
  await a1.cni("check");
  await a1.cni("del");
  expect(await limits()).toBeUndefined();
  await eventually(() =>
    expect(probe(site.outside.namespace, "tcp", a.addresses[0], { port: HOST_PORT })).rejects.toThrow(),
  );
});

let pair: Awaited<ReturnType<typeof startPair>>;

/** Has the kernel kill the agent as it logs its nth line from now. Gives the log if it did, and starts it again. */
async function killedAtLine(
  host: Host,
  n: number,
  act: () => Promise<unknown>,
  isDone: RegExp,
): Promise<string | undefined> {
  const agent = host.agent();
  const from = agent.log().length;
  const output = `/proc/${agent.pid}/fd/2`;
  const inject = `inject=write,writev:signal=KILL:when=${n}`;
  const tracer = start(pair.site.scope, [
    "strace",
    "-o",
    "/dev/null",
    "-P",
    readlinkSync(output),
    "-e",
    inject,
    "-p",
    String(agent.pid),
  ]);
  await eventually(() => tracer.log().includes("attached"));
  let hasExited = false;
  void agent.exited.then(() => (hasExited = true));
  await act();
  await eventually(() => hasExited || isDone.test(agent.log().slice(from)), 60_000);
  await tracer.stop();
  if (!hasExited) return undefined;
  // What it left must carry traffic for as long as no agent runs.
  await pair.traffic.expectOpen();
  host.launchAgent();
  return agent.log().slice(from);
}

story("an agent that is killed at each step finishes when it starts again", [
  async function setUp() {
    pair = await startPair({ backend: { Type: "vxlan" }, rules: "iptables" });
    await pair.a.stopFlannel();
  },

  async function convertAndHandBack() {
    const { a } = pair;
    const kills = { Converted: 0, HandedBack: 0 };
    for (let line = 1, wasKilled = true; wasKilled; line++) {
      expect(line).toBeLessThan(20);
      wasKilled = false;
      for (const [request, phase] of [
        ["flannel", "Converted"],
        [undefined, "HandedBack"],
      ] as const) {
        const log = await killedAtLine(a, line, () => a.request(request), new RegExp(`phase is ${phase}`));
        await a.inPhase(phase, ...(request ? [] : ["Standby"]));
        if (log !== undefined) kills[phase]++;
        wasKilled ||= log !== undefined;
      }
    }
    expect(kills.Converted).toBeGreaterThanOrEqual(9);
    expect(kills.HandedBack).toBeGreaterThanOrEqual(7);
  },

  async function finishOff() {
    const { a, b, hosts } = pair;
    await a.request("flannel");
    await a.inPhase("Converted");
    await convert(b);
    expect(await killedAtLine(a, 1, () => a.request("switch"), /phase is Switched/)).toBeDefined();
    await b.request("switch");
    for (const host of hosts) await host.inPhase("Switched");
    expect(await killedAtLine(a, 1, () => a.request("finish"), /phase is Finished/)).toBeDefined();
    expect(await killedAtLine(b, 2, () => b.request("finish"), /phase is Finished/)).toBeDefined();
    for (const host of hosts) await host.inPhase("Finished");
    await pair.expectUnbroken(20);
    for (const host of hosts) expect(await host.leftovers()).toBe("");
  },
]);

story("a mixed cluster, on a network that drops pods' addresses", [
  async function standingByChangesNothing() {
    pair = await startPair({ backend: { Type: "vxlan", VNI: 7, Port: 8473 }, rules: "iptables" });
    const { site, a } = pair;
    await dropPodAddresses(site.scope, site.namespace);
    const spec = { podSelector: { matchLabels: { app: "none" } } };
    await site.apply({
      apiVersion: "networking.k8s.io/v1",
      kind: "NetworkPolicy",
      metadata: { name: "idle", namespace: "kube-public" },
      spec,
    });
    const status = await site.podwire("status");
    expect(status.problems.map(({ reason }) => reason)).toEqual(["FlannelActive", "FlannelActive"]);
    expect(status.problems[0].message).toContain("podwire migrate flannel");
    expect(await a.doctor()).toEqual([]);
    expect(
      await a.namespace.run(["sh", "-c", "nft list tables; ip link; ip rule; ip route show table all"]),
    ).not.toMatch(/(inet|netdev) podwire|: pw|(proto|lookup) 112/);
    expect(() => readFileSync(a.conflist)).toThrow("ENOENT");
    expect(await site.podwire("migrate", "flannel")).toMatchObject({
      exitCode: 0,
      next: "convert",
      enforced: ["kube-public/idle"],
    });
  },

  async function aFirewallThatOnlyFlannelOpensIsNamed() {
    const { site, b } = pair;
    await b.namespace.run(["iptables", "-P", "FORWARD", "DROP"]);
    await eventually(async () => {
      const { exitCode, nodes } = await site.podwire("migrate", "flannel");
      expect({ exitCode, blockers: nodes[1].blockers }).toMatchObject({
        exitCode: 1,
        blockers: [{ remedy: expect.stringContaining("-i pw+") }],
      });
    }, 30_000);
    for (const side of ["-i", "-o"]) await b.namespace.run(["iptables", "-I", "FORWARD", side, "pw+", "-j", "ACCEPT"]);
  },

  async function theAgentWaitsForFlanneldToStop() {
    const { a } = pair;
    await a.request("flannel");
    await eventually(async () => expect((await a.takeover()).blockers[0].problem).toContain("flanneld still runs"));
    await a.stopFlannel();
    await a.inPhase("Converted");
    expect(await a.doctor()).toEqual([]);
  },

  async function aFlanneldThatComesBackIsNamed() {
    const { a } = pair;
    await a.startFlannel();
    await eventually(
      async () => expect((await a.takeover()).blockers[0].problem).toContain("flanneld runs on this"),
      30_000,
    );
    await a.stopFlannel();
    await a.inPhase("Converted");
    expect(readdirSync(a.confDir)).toEqual(["10-podwire.conflist"]);
  },

  async function aTypoHandsNothingBack() {
    const { site, a } = pair;
    await a.request("flanel");
    await eventually(async () =>
      expect(JSON.stringify((await site.podwire("status")).problems)).toContain("did you mean flannel"),
    );
    expect(await a.takeover()).toMatchObject({ phase: "Converted" });
    await a.request("flannel");
  },

  async function newPodsReachOldOnesAndANodeThatJoins() {
    const { site, a, a1, a2, b1, hosts } = pair;
    const c = await site.addHost("c");
    await c.startAgent();
    expect(await c.takeover()).toMatchObject({ phase: "Standby" });
    await c.startFlannel();
    hosts.push(c);
    const [fresh, joined] = [await a.startPod("fresh"), await c.startPod("joined")];
    expect([...a1.addresses, ...a2.addresses].filter((address) => fresh.addresses.includes(address))).toEqual([]);
    for (const other of [a2, b1, joined]) {
      for (const family of [0, 1]) {
        await eventually(async () =>
          expect(await probe(other, "tcp", fresh.addresses[family])).toBe(other.addresses[family]),
        );
      }
    }
  },

  async function aStaticAddressIsHeldBack() {
    const { site } = pair;
    const spec = { ipv4: { cidrs: ["10.250.0.0/24"] }, static: ["10.250.0.0/24"] };
    await site.apply({ apiVersion: "podwire.io/v1alpha1", kind: "AddressPool", metadata: { name: "fixed" }, spec });
    const metadata = { name: "fixed", annotations: { "podwire.io/ip": "10.250.0.7" } };
    await site.apply({
      apiVersion: "v1",
      kind: "Pod",
      metadata,
      spec: { nodeName: "a", containers: [{ name: "main", image: "none" }] },
    });
    await eventually(async () =>
      expect(await site.kubectl(["events", "--for=pod/fixed"])).toContain("flannel routes only"),
    );
  },

  async function whatIsLostIsPutBack() {
    const { a, a1, a2, b1, traffic, expectUnbroken } = pair;
    await a.agent().stop("SIGKILL");
    rmSync(a.stateDir, { recursive: true });
    await a.startAgent();
    await a.inPhase("Converted");
    await traffic.expectOpen();
    await expectUnbroken(1);
    await nft(a.namespace, "delete table netdev podwire-adopted");
    await a.namespace.ip("link delete flannel.7", "link delete flannel-v6.7");
    await a.namespace.run(["ip", "-6", "neighbour", "flush", "proxy"]);
    for (const to of [...a1.addresses, ...b1.addresses])
      await eventually(() => probe(a2, "tcp", to, { timeoutMs: 500 }), 40_000);
    await eventually(async () => expect(await a.doctor()).toEqual([]));
  },

  async function anEndedPodLeavesNothing() {
    const { a, a1 } = pair;
    const remains = `iptables-save -t nat; ls ${a.cniStateDir}/networks/cbr0`;
    expect(await a.namespace.run(["sh", "-c", remains])).toContain(a1.addresses[0]);
    await a1.cni("del");
    await eventually(async () => expect(await a.namespace.run(["sh", "-c", remains])).not.toContain(a1.addresses[0]));
  },

  async function aClosedTunnelPortIsFoundBeforeAnyPathMoves() {
    const { site, a, hosts } = pair;
    for (const host of hosts.slice(1)) await convert(host);
    await eventually(async () => expect(await a.doctor()).toEqual([]));
    const { lift } = await filterFrames(site.scope, site.namespace, ["udp dport 4789 drop"]);
    expect(await a.doctor()).toMatchObject([{ check: "peers", remedy: expect.stringContaining("4789") }]);
    await lift();
  },

  async function pathsMoveToTheTunnel() {
    const { site, a, b, a2, b1, hosts } = pair;
    const traffic = await holdConnections([
      ...inBothFamilies("across nodes", a2, b1.addresses),
      ...inBothFamilies("a node to another's pod", b.namespace, a2.addresses),
      ...inBothFamilies("a pod to another node", a2, b.addresses),
    ]);
    await finish(hosts);
    expect(await deviceTo(a, b1.addresses[0])).toBe("pw-vxlan");
    await traffic.expectOpen();
    expect((await traffic.stop()).broken).toEqual([]);
    await eventually(() => site.get("addressblock", "10-250-0-7-32"));
  },
]);

test("another backend is refused in the plan, and by the agent", async () => {
  const site = await startSite(testScope(), { backend: { Type: "extension" }, rules: "iptables" });
  const a = await site.addHost("a");
  await a.startFlannel();
  await a.startAgent();
  await a.stopFlannel();
  await a.request("flannel");
  await eventually(async () => {
    const { problems } = await site.podwire("status");
    expect(problems).toContainEqual(
      expect.objectContaining({ reason: "TakeoverBlocked", message: expect.stringContaining("backend is extension") }),
    );
  }, 40_000);
  const plan = await site.podwire("migrate", "flannel");
  expect(plan).toMatchObject({ exitCode: 1, nodes: [{ phase: "Standby", backend: "extension" }] });
});
