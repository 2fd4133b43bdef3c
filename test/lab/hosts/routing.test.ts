// Hosts whose rules, routes and addresses are not those of a plain NIC. Each test makes its own cluster.
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { expect, test } from "vitest";
import { NODES } from "../../../controller/api/index.ts";
import type { AgentHost } from "../../support/agent.ts";
import { addTable, echoServer, eventually, Namespace, PODWIRE, testScope, veth } from "../../support/index.ts";
import { dropPodAddresses } from "../../support/switch.ts";
import { podwireJson } from "../cli/operator.ts";
import { allReach, type Lab, logs, reaches, startLab } from "../cluster/lab.ts";
import { join, joinAll, type Member } from "../paths/lab.ts";

const bothFamilies = (node: AgentHost, line: string) =>
  Promise.all(["-4", "-6"].map((family) => node.namespace.run(["ip", family, ...line.split(" ")])));
const ownRules = async (node: AgentHost) =>
  (await bothFamilies(node, "rule show")).join("\n").match(/.*proto 112/g) ?? [];

/** Gives a node a link to a VPN's server. The server has these addresses, and passes nothing on. */
async function plugVpn(node: AgentHost, addresses: string[] = []) {
  const server = await Namespace.create(testScope(), "vpn");
  await veth(
    { namespace: node.namespace, name: "vpn0", addresses: ["100.64.0.2/24", "fd00:64::2/64"] },
    { namespace: server, name: "eth0", addresses: ["100.64.0.1/24", "fd00:64::1/64", ...addresses] },
  );
  await echoServer(server);
  return { own: ["100.64.0.2", "fd00:64::2"], gateways: ["100.64.0.1", "fd00:64::1"] };
}

async function expectAllTraffic(a: Member, b: Member) {
  await allReach([a.pod, b.pod]);
  for (const family of [0, 1]) {
    for (const [from, to] of [
      [a, b],
      [b, a],
    ]) {
      await reaches(from.pod, to.addresses[family], from.pod.addresses[family]);
      await reaches(from.namespace, to.pod.addresses[family], from.addresses[family]);
    }
  }
}

test("under a VPN's default route, traffic for pods follows podwire's routes and the rest the VPN", async () => {
  const lab = await startLab(testScope());
  const [a, b] = await joinAll(lab, "a", "b");
  a.namespace.sysctl("ipv4/conf/all/rp_filter", 2);
  const beyond = ["203.0.113.7", "2001:db8::7"];
  const vpn = await plugVpn(a, [`${beyond[0]}/32`, `${beyond[1]}/128`]);
  await bothFamilies(a, "rule add priority 100 fwmark 0x200 lookup 7");
  await a.namespace.ip("rule add priority 200 to 172.20.0.0/16 lookup 7");
  await a.agent().stop();
  await a.startAgent();
  expect(await ownRules(a)).toEqual([]);

  await a.agent().stop();
  await a.namespace.ip(...vpn.gateways.map((gateway) => `route add default via ${gateway} table 52`));
  await bothFamilies(a, "rule add priority 5270 lookup 52");
  expect((await podwireJson(a, "doctor")).findings).toContainEqual(
    expect.objectContaining({ check: "routing-rules", problem: expect.stringContaining("table 52") }),
  );
  await a.startAgent();
  await expectAllTraffic(a, b);
  for (const family of [0, 1]) await reaches(a.pod, beyond[family], vpn.own[family]);
  expect(await podwireJson(a, "doctor")).toMatchObject({ findings: [] });

  // As wg-quick does, this takes the place just before the first rule, which is podwire's.
  await bothFamilies(a, "rule add not fwmark 51820 lookup 52");
  await expectAllTraffic(a, b);
  await bothFamilies(a, "rule delete not fwmark 51820 lookup 52");
  await bothFamilies(a, "rule delete priority 5270 lookup 52");
  await eventually(async () => expect(await ownRules(a)).toEqual([]));

  await bothFamilies(a, "rule add priority 5270 lookup 52");
  await eventually(async () => expect(await ownRules(a)).not.toEqual([]));
  await a.agent().stop();
  await a.namespace.run([PODWIRE, "cleanup", ...a.dirFlags]);
  expect(await ownRules(a)).toEqual([]);
  expect(await a.namespace.run(["ip", "rule", "show"])).toContain("5270:\tfrom all lookup 52");
});

test("where a VPN's table routes the nodes' addresses, behind a filtering switch, nodes and pods reach each other", async () => {
  const lab = await startLab(testScope());
  await dropPodAddresses(testScope(), lab.router);
  const nodes = [await lab.addNode("a"), await lab.addNode("b")];
  for (const [i, node] of nodes.entries()) {
    await node.namespace.ip(...nodes[1 - i].addresses.map((address) => `route add ${address} dev eth0 table 52`));
    await bothFamilies(node, "rule add priority 5270 lookup 52");
  }
  const [a, b] = await Promise.all(nodes.map((node) => join(node)));
  await expectAllTraffic(a, b);
});

/** A node of a routed fabric: its address is on lo, and the addresses of its uplinks are known to nobody. */
async function fabricNode(lab: Lab, name: string, host: number, mtus: number[]) {
  const node = await lab.addNode(name);
  const addresses = [`10.0.0.${host}`, `fd00:a::${host}`];
  await node.namespace.ip("link delete eth0", ...addresses.map((address) => `address add ${address} dev lo`));
  const hops = [];
  for (const [i, mtu] of mtus.entries()) {
    const at = (end: number) => [`172.31.${host}${i}.${end}`, `fd00:31:${host}${i}::${end}`];
    const end = (namespace: Namespace, link: string, number: number) => {
      return {
        namespace,
        name: link,
        addresses: at(number).map((address, family) => `${address}/${family ? 64 : 24}`),
      };
    };
    await veth(end(lab.router, `${name}${i}`, 1), end(node.namespace, `up${i}`, 2), mtu);
    hops.push({ link: `up${i}`, far: at(1), near: at(2) });
  }
  for (const [family, address] of addresses.entries()) {
    const nexthops = hops.map(({ far, link }) => `nexthop via ${far[family]} dev ${link}`).join(" ");
    const route = `route add default src ${address} ${nexthops}`;
    await node.namespace.run(["ip", family ? "-6" : "-4", ...route.split(" ")]);
    await lab.router.ip(`route add ${address} via ${hops[0].near[family]}`);
  }
  return { ...node, addresses, hops };
}

const mtuOf = async ({ pod }: Member) => (await pod.ipJson("link show eth0"))[0].mtu;

test("a node's address is on lo, and its default route has two next hops: pods leave as the node does", async () => {
  const lab = await startLab(testScope());
  await echoServer(lab.outside.namespace);
  await addTable(
    testScope(),
    lab.router,
    "chain edge { type filter hook forward priority 0; ip saddr 172.31.0.0/16 drop; ip6 saddr fd00:31::/32 drop; }",
  );
  const nodes = [await fabricNode(lab, "a", 1, [1500, 1400]), await fabricNode(lab, "b", 2, [9000, 9000])];
  const [a, b] = await Promise.all(nodes.map((node) => join(node)));
  expect([await mtuOf(a), await mtuOf(b)]).toEqual([1350, 8950]);
  await expectAllTraffic(a, b);
  await echoServer(lab.router);
  for (const family of [0, 1]) {
    await reaches(a.pod, lab.outside.addresses[family], a.addresses[family]);
    const [{ near, far }] = nodes[0].hops;
    await reaches(a.pod, far[family], near[family]);
  }
});

test("the default route is a group of nexthop objects, behind one that is unreachable", async () => {
  const lab = await startLab(testScope());
  const node = await fabricNode(lab, "a", 1, [1400, 1400]);
  node.namespace.sysctl("ipv4/nexthop_compat_mode", 0);
  await node.namespace.ip(
    // An IPv4 route may have IPv6 next hops, as with unnumbered BGP.
    ...node.hops.map(({ far, link }, i) => `nexthop add id ${i + 1} via ${far[1]} dev ${link}`),
    "nexthop add id 9 group 1/2",
    `route replace default nhid 9 src ${node.addresses[0]}`,
    "route add unreachable default metric 4000",
  );
  await echoServer(lab.outside.namespace);
  const a = await join(node);
  expect(await mtuOf(a)).toBe(1350);
  await reaches(a.pod, lab.outside.addresses[0], a.addresses[0]);
});

test("a node's addresses have no route to their subnet, or are temporary, and peers are still direct", async () => {
  const lab = await startLab(testScope());
  const node = await lab.addNode("a");
  await node.namespace.ip(
    "address flush dev eth0 scope global",
    `address add ${node.addresses[0]}/24 dev eth0 noprefixroute`,
    `address add ${node.addresses[1]}/64 dev eth0 noprefixroute nodad`,
    "address add fd00:1::dead/64 dev eth0 noprefixroute nodad preferred_lft 0",
    "route replace default via 192.168.1.1 dev eth0 onlink",
    "route replace default via fd00:1::1 dev eth0 onlink",
  );
  const [a, [b]] = await Promise.all([join(node), joinAll(lab, "b")]);
  await expectAllTraffic(a, b);
  await eventually(async () => expect(await a.metric('podwire_node_peers{path="vxlan"}')).toBe(0), 40_000);
  expect(await a.metric("podwire_kernel_refusals")).toBe(0);
});

test("a Node with only an ExternalIP is served, and an annotation chooses a node's addresses", async () => {
  const lab = await startLab(testScope());
  const node = await lab.addNode("a");
  await node.namespace.ip("address add 192.168.1.77/24 dev eth0");
  await lab.store.create(NODES, { metadata: { name: "a" } });
  const list = (address: string) =>
    lab.store.patch(NODES, { name: "a" }, { status: { addresses: [{ type: "ExternalIP", address }] } });
  await list("198.51.100.1");
  node.launchAgent();
  await logs(node, /no interface of this host has 198.51.100.1.*podwire.io\/node-ip/);
  await node.agent().stop();

  await list("192.168.1.77");
  const [a, [b]] = await Promise.all([join(node), joinAll(lab, "b")]);
  await reaches(a.namespace, b.pod.addresses[0], "192.168.1.77");
  await lab.store.patch(NODES, { name: "a" }, { annotations: { [ANNOTATION.nodeIp]: node.addresses.join(", ") } });
  await expectAllTraffic(a, b);
});
