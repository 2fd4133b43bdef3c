// What moves a path that is in use, and what must not.
import { rmSync } from "node:fs";
import { DIRECT_PROBE_PORT } from "@podwire/shared/contracts/marks";
import { Address } from "@podwire/shared/ip";
import { describe, expect, test } from "vitest";
import { encodeProbe, MAX_EPOCH } from "../../../controller/agent/transport/probe/message.ts";
import { addTable, countArrivals, ECHO_PORT, eventually, sendUdp, startFlow, testScope } from "../../support/index.ts";
import { dropPodAddresses, filterFrames } from "../../support/switch.ts";
import { podwireJson } from "../cli/operator.ts";
import { allReach, logs, startLab } from "../cluster/lab.ts";
import { comesToUse, devicesBetween, join, joinAll, type Member, watchBlockRoutes } from "./lab.ts";

async function directPair() {
  const lab = await startLab(testScope());
  const [a, b] = await joinAll(lab, "a", "b");
  await comesToUse("eth0", a, b);
  return { lab, a, b };
}

/** Gives a wait until this many more probes have come to a node at the tunnel's port. */
async function countProbes({ namespace }: Member) {
  const arrived = await countArrivals(testScope(), namespace, "udp dport 4789 @th,96,24 0x707770");
  return async (more: number) => {
    const wanted = (await arrived()) + more;
    await eventually(async () => (await arrived()) >= wanted, 90_000);
  };
}

/** As kube-proxy does for a NodePort. */
const nodePort = (node: Member, to: Member) =>
  addTable(
    testScope(),
    node.namespace,
    `chain pre { type nat hook prerouting priority -100; th dport 30000 meta l4proto { tcp, udp } dnat ip to ${to.pod.addresses[0]}:${ECHO_PORT}; }
    chain post { type nat hook postrouting priority 100; ct status dnat masquerade fully-random; }`,
  );

test("a direct path that stops passing pods' addresses falls back, and returns only when that resets nothing", async () => {
  const { lab, a, b } = await directPair();
  const filter = await dropPodAddresses(testScope(), lab.router);
  await comesToUse("pw-vxlan", a, b);
  await allReach([a.pod, b.pod]);
  await logs(a, /DirectPathFailed.*stopped passing between this node and b/);
  expect(await a.metric('podwire_path_changes_total{to="vxlan"}')).toBe(2);

  await nodePort(a, b);
  const masqueraded = await startFlow(lab.outside.namespace, a.addresses[0], { port: 30_000, intervalMs: 50 });
  // The loose filter lets through what is on its way while the two ends move.
  for (const { namespace } of [a, b]) namespace.sysctl("ipv4/conf/all/rp_filter", 2);
  const plain = await startFlow(a.pod, b.pod.addresses[1]);
  await filter.lift();
  await eventually(async () => expect(await devicesBetween(a, b)).toEqual(["pw-vxlan", "eth0"]), 90_000);
  await (await countProbes(a))(4);
  expect(await devicesBetween(a, b)).toEqual(["pw-vxlan", "eth0"]);
  expect(await masqueraded.stop()).toMatchObject({ lost: 0, broken: 0 });

  await a.namespace.run(["conntrack", "-D", "--src-nat"]);
  await comesToUse("eth0", a, b);
  await eventually(async () => expect(await a.namespace.ipJson("link show type vxlan")).toEqual([]), 30_000);
  expect(await plain.stop()).toMatchObject({ lost: 0, broken: 0 });
}, 240_000);

describe("a working path stays", () => {
  test("while a peer's agent is down, across a restart, and after a reboot with the peer's agent still down", async () => {
    const { a, b } = await directPair();
    const [moves, probes] = [await watchBlockRoutes(testScope(), a), await countProbes(b)];
    await b.agent().stop();
    await probes(4);
    await a.agent().stop();
    await a.startAgent();
    await probes(4);
    expect(moves()).toEqual([]);

    await a.agent().stop();
    await a.namespace.ip("route flush proto 112");
    await a.namespace.run(["ip", "-6", "route", "flush", "proto", "112"]);
    await a.startAgent();
    expect(await devicesBetween(a, b)).toEqual(["eth0"]);
    await allReach([a.pod, b.pod]);
  });

  test("when the state directory's record of it is lost", async () => {
    const { a, b } = await directPair();
    await Promise.all([a.agent().stop(), b.agent().stop()]);
    rmSync(`${a.stateDir}/paths.json`, { force: true });
    const moves = await watchBlockRoutes(testScope(), a);
    await a.startAgent();
    await (await countProbes(b))(4);
    expect(moves()).toEqual([]);
  });

  test("under host firewalls that drop all input, or the probes' output", async () => {
    const { a, b } = await directPair();
    const moves = await watchBlockRoutes(testScope(), a);
    const probes = await countProbes(a);
    await addTable(
      testScope(),
      b.namespace,
      `chain in { type filter hook input priority 0; iifname "eth0" meta l4proto udp drop; }
      chain out { type filter hook output priority 0; udp dport ${DIRECT_PROBE_PORT} drop; }`,
    );
    await eventually(async () => {
      expect((await podwireJson(a, "status")).problems).toMatchObject([{ name: "b", reason: "CannotProbe" }]);
    }, 60_000);
    await probes(12);
    expect(moves()).toEqual([]);
    await allReach([a.pod, b.pod]);
  });

  test("when a few probes are lost, and when a pod or a host forges them", async () => {
    const { lab, a, b } = await directPair();
    const moves = await watchBlockRoutes(testScope(), a);
    const lossy = await filterFrames(testScope(), lab.router, [`udp dport ${DIRECT_PROBE_PORT} counter drop`]);
    await eventually(async () => /packets [1-9]/.test(await lossy.list()), 30_000);
    await lossy.lift();

    const sender = Address.parse(b.pod.addresses[0].replace(/\d+$/, "0"));
    const claim = { sender, path: "vxlan", epoch: MAX_EPOCH, muted: false, pinned: false } as const;
    for (const from of [a.pod, b.pod, lab.outside.namespace]) {
      for (const kind of ["request", "reply"] as const) {
        await sendUdp(from, a.addresses[0], 4789, encodeProbe({ ...claim, kind, nonce: 1 }));
      }
    }
    await (await countProbes(a))(8);
    expect(moves()).toEqual([]);
  });
});

test("a node whose firewall drops all input still proves its paths", async () => {
  const lab = await startLab(testScope());
  const closed = await lab.addNode("closed");
  await addTable(
    testScope(),
    closed.namespace,
    `chain in { type filter hook input priority 0; iifname "eth0" meta l4proto != icmpv6 drop; }`,
  );
  const [[a], b] = await Promise.all([joinAll(lab, "a"), join(closed)]);
  await comesToUse("eth0", a, b);
  await allReach([a.pod, b.pod]);
});
