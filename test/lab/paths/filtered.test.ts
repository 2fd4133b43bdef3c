// Links that do not pass pods' addresses, from the start.

import { Address } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { encodeProbe } from "../../../controller/agent/transport/probe/message.ts";
import { echoServer, eventually, listenUdp, probe, sendUdp, testScope } from "../../support/index.ts";
import { dropPodAddresses, filterFrames } from "../../support/switch.ts";
import { podwireJson } from "../cli/operator.ts";
import { allReach, reaches, startLab } from "../cluster/lab.ts";
import { startPod } from "../policy/objects.ts";
import { comesToUse, devicesBetween, join, joinAll, macOf, watchBlockRoutes } from "./lab.ts";

test("behind a switch that drops pods' addresses, the first packet takes the tunnel", async () => {
  const lab = await startLab(testScope());
  await dropPodAddresses(testScope(), lab.router);
  await echoServer(lab.outside.namespace);
  const [a] = await joinAll(lab, "a");
  const moves = await watchBlockRoutes(testScope(), a);
  const [b] = await joinAll(lab, "b");
  await comesToUse("pw-vxlan", a, b);
  expect(moves().filter((line) => !line.includes("pw-vxlan"))).toEqual([]);
  await allReach([a.pod, b.pod]);
  for (const family of [0, 1]) {
    await reaches(a.pod, b.addresses[family], a.pod.addresses[family]);
    await reaches(a.namespace, b.pod.addresses[family], a.addresses[family]);
    await reaches(a.pod, lab.outside.addresses[family], a.addresses[family]);
  }
  expect(await a.metric('podwire_node_peers{path="vxlan"}')).toBe(1);
  expect(await podwireJson(a, "doctor")).toMatchObject({ exitCode: 0, findings: [] });
});

test("a datagram that only starts as a probe does is delivered", async () => {
  const [a, b] = await joinAll(await startLab(testScope()), "a", "b");
  await allReach([a.pod, b.pod]);
  const heard = [listenUdp(b.pod, 53), listenUdp(a.namespace, 53)];
  const data = encodeProbe({ kind: "request", sender: Address.parse("10.0.0.1"), nonce: 1, epoch: 0 });
  for (const to of [...b.pod.addresses, ...a.addresses]) await sendUdp(a.pod, to, 53, data);
  await eventually(() => expect(heard.map(({ length }) => length)).toEqual([2, 2]));
});

test("only the pairs whose way is filtered, in either direction, use the tunnel", async () => {
  const lab = await startLab(testScope());
  const nodes = [await lab.addNode("a"), await lab.addNode("b"), await lab.addNode("c")];
  await dropPodAddresses(testScope(), lab.router, `ether saddr ${await macOf(nodes[2])}`);
  const [a, b, c] = await Promise.all(nodes.map((node) => join(node)));
  await allReach([a.pod, b.pod, c.pod]);
  await comesToUse("eth0", a, b);
  expect([await devicesBetween(a, c), await devicesBetween(b, c)]).toEqual([["pw-vxlan"], ["pw-vxlan"]]);

  for (const node of [a, b, c]) await startPod(lab.store, node, "default", node.name);
  const pathTo = async ({ name }) => (await podwireJson(a, "explain", "a", name, "--port=80")).path;
  await eventually(async () => expect(await pathTo(c)).toEqual({ by: "vxlan", via: c.addresses[0] }), 40_000);
  expect(await pathTo(b)).toEqual({ by: "direct", via: b.addresses[0] });
});

test("a family that is filtered takes the tunnel, and the other stays direct", async () => {
  const lab = await startLab(testScope());
  await filterFrames(testScope(), lab.router, ["ip6 saddr fd00:10:244::/56 drop"]);
  const [a, b] = await joinAll(lab, "a", "b");
  await allReach([a.pod, b.pod]);
  await eventually(async () => expect(await devicesBetween(a, b)).toEqual(["eth0", "pw-vxlan"]), 40_000);
});

test("on a VPN's link, which has a subnet and no next hops, pods take the tunnel", async () => {
  const lab = await startLab(testScope());
  const nodes = [await lab.addNode("a"), await lab.addNode("b", { link: 2 })];
  const vpn = lab.router.start([
    process.execPath,
    "--disable-warning=ExperimentalWarning",
    `${import.meta.dirname}/vpn.ts`,
    ...nodes.map(({ namespace }) => namespace.path),
  ]);
  await eventually(() => expect(vpn.log()).toContain("up"), 30_000);
  for (const [i, { namespace }] of nodes.entries()) {
    await namespace.ip(`address add 10.8.0.${i + 1}/24 dev tun0`, "link set tun0 mtu 1420 up");
  }
  const [a, b] = await Promise.all(nodes.map((node, i) => join(node, `--node-ip=10.8.0.${i + 1}`)));
  await allReach([a.pod, b.pod], { size: 4000 });
  expect(await devicesBetween(a, b)).toEqual(["pw-vxlan"]);
});

test("where neither way passes, status, doctor and an Event say so, until one does", async () => {
  const lab = await startLab(testScope());
  await dropPodAddresses(testScope(), lab.router);
  const closed = await filterFrames(testScope(), lab.router, ["udp dport 4789 drop"]);
  const [a] = await joinAll(lab, "a");
  const [b] = await joinAll(lab, "b");
  await expect(probe(a.pod, "tcp", b.pod.addresses[0], { timeoutMs: 300 })).rejects.toThrow();
  const problems = async () => (await podwireJson(a, "status")).problems;
  const unproven = { name: "b", reason: "PathUnproven", message: expect.stringMatching(/from a, .* UDP port 4789/) };
  await eventually(async () => expect(await problems()).toContainEqual(expect.objectContaining(unproven)), 40_000);
  expect(b.agent().log()).toContain("PathUnproven");
  expect((await podwireJson(b, "doctor")).findings).toContainEqual(expect.objectContaining({ check: "paths" }));

  await closed.lift();
  await allReach([a.pod, b.pod]);
  await eventually(async () => expect(await problems()).toEqual([]), 40_000);
});
