// Nodes whose place in the network is out of the ordinary. Each test makes its own nodes.
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { beforeAll, expect, test } from "vitest";
import { NODES } from "../../../controller/api/index.ts";
import type { AgentHost, AgentPod } from "../../support/agent.ts";
import {
  addTable,
  echoServer,
  eventually,
  listenUdp,
  Namespace,
  probe,
  suiteScope,
  testScope,
  veth,
} from "../../support/index.ts";
import { advertise } from "../plugin/advertise.ts";
import { addEchoPod, allReach, deviceTo, KERNEL_CHANGED, type Lab, logs, reaches, startLab } from "./lab.ts";

const LARGE = { size: 8000 };
const scope = suiteScope();
let lab: Lab;
/** An ordinary node on link 1, and its pod. */
let plain: AgentHost;
let plainPod: AgentPod;

beforeAll(async () => {
  lab = await startLab(scope);
  plain = await lab.startNode("plain");
  await sendInPackets(plain);
  plainPod = await addEchoPod(plain, "plain");
  for (const { namespace } of [plain, lab.outside]) await echoServer(namespace);
});

/** Starts the agent until the test ends, and gives a pod that it has checked to reach the plain one. */
async function join(node: AgentHost, ...flags: string[]): Promise<AgentPod> {
  await node.startAgent(...flags);
  testScope().defer(() => node.agent().stop());
  const pod = await addEchoPod(node, node.name);
  await allReach([plainPod, pod]);
  return pod;
}

const annotate = (name: string, annotations: Record<string, string | null>) =>
  lab.store.patch(NODES, { name }, { annotations });
/** As a real NIC does. A veth hands the router a large send in one piece, with checksums that its NAT would spoil. */
const sendInPackets = ({ namespace }: AgentHost) => namespace.run(["ethtool", "-K", "eth0", "tx", "off"]);
const mtuOf = async (namespace: Namespace, link: string) => (await namespace.ipJson(`link show ${link}`))[0].mtu;
const devicesTo = (node: AgentHost, pod: AgentPod) => Promise.all(pod.addresses.map((to) => deviceTo(node, to)));

test("the path's MTU is below the NIC's, and the override reaches pods and tunnel", async () => {
  const node = await lab.addNode("narrow", { link: 2 });
  // A path that says nothing of what it drops.
  const hole = `chain narrow { type filter hook forward priority 0; meta length > 1400 drop; }`;
  await addTable(testScope(), lab.router, hole);
  await sendInPackets(node);
  const pod = await join(node, "--mtu=1350");
  expect([await mtuOf(pod, "eth0"), await mtuOf(node.namespace, "pw-vxlan")]).toEqual([1350, 1350]);
  expect(await mtuOf(plainPod, "eth0")).toBe(1450);
  await allReach([plainPod, pod], LARGE);
});

test("a NIC too narrow for IPv6 inside the tunnel still carries it, in fragments", async () => {
  const node = await lab.addNode("vpn", { link: 2 });
  await node.namespace.ip("link set eth0 mtu 1280");
  await lab.router.ip(`route add ${node.addresses[0]} dev br2 mtu 1280`);
  await sendInPackets(node);
  const pod = await join(node);
  expect(await mtuOf(pod, "eth0")).toBe(1280);
  for (const [family, to] of plainPod.addresses.entries()) await reaches(pod, to, pod.addresses[family], LARGE);
});

test("annotations set one node's mode and MTU, and one that cannot be read is ignored", async () => {
  const node = await lab.addNode("annotated");
  const pod = await join(node);
  const usesBothWays = (device: string) =>
    eventually(async () => {
      expect([...(await devicesTo(plain, pod)), ...(await devicesTo(node, plainPod))]).toEqual(Array(4).fill(device));
    });
  await usesBothWays("eth0");

  await annotate(node.name, { [ANNOTATION.mode]: "vxlan", [ANNOTATION.mtu]: "1400" });
  await usesBothWays("pw-vxlan");
  await allReach([plainPod, pod], LARGE);
  expect(await mtuOf(node.namespace, "pw-vxlan")).toBe(1400);
  expect(await mtuOf(await node.addPod("later"), "eth0")).toBe(1400);

  await annotate(node.name, { [ANNOTATION.mode]: "wireguard", [ANNOTATION.mtu]: null });
  await usesBothWays("eth0");
  await allReach([plainPod, pod]);
  await eventually(() => expect(lab.controller.log()).toContain("podwire.io/mode is ignored"));
});

test("the default NIC has the same address on every node, and the InternalIP decides", async () => {
  const nodes = [await lab.addNode("vagrant-1"), await lab.addNode("vagrant-2", { link: 2 })];
  for (const { name, namespace, addresses } of nodes) {
    const nat = { namespace: await Namespace.create(scope, "nat"), name: "eth0", addresses: ["10.0.2.2/24"] };
    const [{ gateway }] = await namespace.ipJson("route show default");
    await namespace.ip("route delete default", `route add 192.168.0.0/16 via ${gateway}`);
    await veth(nat, { namespace, name: "nat0", addresses: ["10.0.2.15/24"], gateways: ["10.0.2.2"] });
    await lab.store.create(NODES, { metadata: { name } });
    const status = { addresses: addresses.map((address) => ({ type: "InternalIP", address })) };
    await lab.store.patch(NODES, { name }, { status });
  }
  await allReach(await Promise.all(nodes.map((node) => join(node))));
});

test("a floating address does not displace the node's own, and a real change of address is followed", async () => {
  const node = await lab.addNode("moving", { link: 2 });
  const pod = await join(node);
  const tunnel = async () => (await node.namespace.ipJson("link show pw-vxlan"))[0];
  const reported = async () => {
    const { metadata } = (await lab.store.get(NODES, { name: node.name })) ?? {};
    return JSON.parse(metadata?.annotations?.[ANNOTATION.report] ?? "{}").addresses;
  };
  const own = await reported();
  node.namespace.sysctl("ipv4/conf/eth0/promote_secondaries", 1);
  // Nodes are numbered from 11, so no node's address is a substring of these, whichever test comes first.
  await node.namespace.ip("address add 192.168.2.100/24 dev eth0", "address add fd00:2::100/64 dev eth0 nodad");
  await node.agent().stop();
  await node.startAgent();
  expect(node.agent().log()).not.toContain(KERNEL_CHANGED);
  expect(await reported()).toEqual(own);

  await node.namespace.ip(...own.map((address) => `address delete ${address} dev eth0`));
  await eventually(async () => expect(await reported()).toEqual(["192.168.2.100/24", "fd00:2::100/64"]));
  expect((await tunnel()).linkinfo.info_data.local).toBe("192.168.2.100");
  await allReach([plainPod, pod]);
  await reaches(node.namespace, plainPod.addresses[1], "fd00:2::100");
  const left = await plain.namespace.run(["sh", "-c", "bridge fdb; ip route show table all; nft list ruleset"]);
  for (const address of node.addresses) expect(left).not.toContain(address);
});

test("nodes sit behind 1:1 NAT, and publish endpoints that are not their addresses", async () => {
  const nodes = [await lab.addNode("nat-1"), await lab.addNode("nat-2", { link: 2 })];
  await Promise.all(nodes.map(sendInPackets));
  const outer = nodes.map((_, i) => `198.51.100.${i + 1}`);
  const each = (rule: (inside: string, outside: string) => string) =>
    nodes.map(({ addresses }, i) => rule(addresses[0], outer[i])).join("\n");
  await addTable(
    testScope(),
    lab.router,
    `chain private { type filter hook prerouting priority -300; ${each((inside) => `ip daddr ${inside} drop`)}; }
    chain in { type nat hook prerouting priority -100; ${each((inside, outside) => `ip daddr ${outside} dnat ip to ${inside}`)}; }
    chain out { type nat hook postrouting priority 100; ${each((inside, outside) => `ip saddr ${inside} snat ip to ${outside}`)}; }`,
  );
  // The router would otherwise tell the plain node of a shorter way to its neighbour.
  for (const link of ["all", "br1"]) lab.router.sysctl(`ipv4/conf/${link}/send_redirects`, 0);
  for (const [i, { name }] of nodes.entries()) {
    await lab.store.create(NODES, { metadata: { name, annotations: { [ANNOTATION.endpoint]: outer[i] } } });
  }
  const pods = await Promise.all(nodes.map((node) => join(node)));
  await allReach(pods);
  for (const to of pods[1].addresses) await probe(nodes[0].namespace, "tcp", to);
  await reaches(pods[0], lab.outside.addresses[0], outer[0]);
});

test("a default route from router advertisements survives forwarding being turned on", async () => {
  const node = await lab.addNode("advertised", { link: 2 });
  const { namespace } = node;
  const defaultRoute = async () =>
    expect(await namespace.run(["ip", "-6", "route", "show", "default"])).toContain("via fe80::1 dev eth0 proto ra");
  const learn = () => eventually(() => advertise(lab.router, "br2").then(defaultRoute));
  await namespace.run(["ip", "-6", "route", "delete", "default"]);
  await learn();
  await join(node);
  expect(namespace.sysctl("ipv6/conf/all/forwarding")).toBe("1");
  await defaultRoute();
  await namespace.run(["ip", "-6", "route", "delete", "default"]);
  await learn();
});

test("nodes that have only IPv6 addresses carry both families over IPv6", async () => {
  const nodes = [await lab.addNode("six-1"), await lab.addNode("six-2", { link: 2 })];
  for (const node of nodes) testScope().defer(() => node.agent().stop());
  await Promise.all(nodes.map((node) => node.startAgent(`--node-ip=${node.addresses[1]}`)));
  const pods = await Promise.all(nodes.map((node) => addEchoPod(node, node.name)));
  expect(await mtuOf(pods[0], "eth0")).toBe(1430);
  await allReach(pods, LARGE);
});

test("checksum offload can be turned off, and a tunnel port that is taken is named", async () => {
  const node = await lab.addNode("busy", { link: 2 });
  const holder = testScope();
  listenUdp(node.namespace, 4789, holder);
  node.launchAgent("--vxlan-checksum-offload=false");
  testScope().defer(() => node.agent().stop());
  await logs(node, /vxlanPort must be free/);
  expect((await node.ask("/readyz")).status).toBe(503);
  await holder.close();
  await node.ready();
  expect(await node.namespace.run(["ethtool", "-k", "pw-vxlan"])).toContain("tx-checksumming: off");
  await allReach([plainPod, await addEchoPod(node, "busy")], LARGE);
});
