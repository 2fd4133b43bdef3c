// Three ways to wire the same three nodes, all on one link. a reaches b by a direct route, and c through VXLAN.
import { startLab } from "../../lab/cluster/lab.ts";
import { eventually } from "../../support/eventually.ts";
import { addTable } from "../../support/firewall.ts";
import { actAsSwitch, bridge, veth } from "../../support/links.ts";
import { Namespace } from "../../support/namespace.ts";
import type { Scope } from "../../support/scope.ts";
import { echoServer, probe } from "../../support/traffic.ts";

const POD_MTU = 1450;

export interface Pod {
  namespace: Namespace;
  address: string;
}

/** A client on a, and a server at the end of each path. */
export type Layout<Path extends string> = Record<"client" | Path, Pod>;

/** The agents, as they run by default. */
export async function podwire(scope: Scope): Promise<Layout<"local" | "direct" | "vxlan">> {
  const lab = await startLab(scope, { controller: ["--cluster-cidr=10.244.0.0/16"] });
  const [a, b, c] = [
    await lab.startNode("a"),
    await lab.startNode("b"),
    await lab.startNode("c", { flags: ["--mode=vxlan"] }),
  ];
  const pod = async (node: typeof a, name: string) => {
    const namespace = await node.addPod(name);
    return { namespace, address: namespace.addresses[0] };
  };
  return connected({
    client: await pod(a, "client"),
    local: await pod(a, "local"),
    direct: await pod(b, "direct"),
    vxlan: await pod(c, "vxlan"),
  });
}

/**
 * Routed veths and a tunnel, with no firewall rule, no routing rule and no connection tracking. `nat` adds one rule that
 * matches nothing. It turns tracking on, as kube-proxy does on any node. `routing` adds a routing rule that matches
 * nothing, after which the kernel takes its longer way through every route look-up.
 */
export async function byHand(
  scope: Scope,
  { nat = false, routing = false } = {},
): Promise<Layout<"local" | "direct" | "vxlan">> {
  const nodes = await startNodes(scope);
  const rule = "chain nat { type nat hook postrouting priority 100; ip saddr 203.0.113.1 masquerade; }";
  for (const node of nat ? nodes : []) await addTable(scope, node, rule);
  for (const node of routing ? nodes : []) await node.ip("rule add fwmark 1 table 1");
  await nodes[0].ip("route add 10.244.1.0/24 via 192.168.1.11");
  await nodes[1].ip("route add 10.244.0.0/24 via 192.168.1.10");
  await tunnel(nodes, 0, 2);
  async function pod(n: number, host: number): Promise<Pod> {
    const [namespace, address, gateway] = [
      await Namespace.create(scope, "pod"),
      `10.244.${n}.${host}`,
      `10.244.${n}.1`,
    ];
    const link = `veth${host}`;
    await veth(
      { namespace: nodes[n], name: link, addresses: [`${gateway}/32`] },
      { namespace, name: "eth0", addresses: [`${address}/32`] },
      POD_MTU,
    );
    await nodes[n].ip(`route add ${address} dev ${link}`);
    await namespace.ip(`route add ${gateway} dev eth0`, `route add default via ${gateway}`);
    return { namespace, address };
  }
  return connected({
    client: await pod(0, 2),
    local: await pod(0, 3),
    direct: await pod(1, 2),
    vxlan: await pod(2, 2),
  });
}

/** What flannel makes: a bridge that calls iptables, a tunnel, and its masquerade and forward rules. */
export async function flannel(scope: Scope): Promise<Layout<"vxlan">> {
  const nodes = await startNodes(scope);
  await tunnel(nodes, 0, 2);
  async function pod(n: number): Promise<Pod> {
    const [namespace, address, gateway] = [await Namespace.create(scope, "pod"), `10.244.${n}.2`, `10.244.${n}.1`];
    const cni0 = await bridge({ namespace: nodes[n], name: "cni0", addresses: [`${gateway}/24`] });
    await cni0.attach({ namespace, name: "eth0", addresses: [`${address}/24`], gateways: [gateway] }, POD_MTU);
    nodes[n].sysctl("bridge/bridge-nf-call-iptables", 1);
    await nodes[n].run(["iptables-restore"], { input: flannelRules("10.244.0.0/16", `10.244.${n}.0/24`) });
    return { namespace, address };
  }
  return connected({ client: await pod(0), vxlan: await pod(2) });
}

const flannelRules = (cluster: string, own: string) => `*nat
:FLANNEL-POSTRTG - [0:0]
-A POSTROUTING -j FLANNEL-POSTRTG
-A FLANNEL-POSTRTG -m mark --mark 0x4000/0x4000 -j RETURN
-A FLANNEL-POSTRTG -s ${own} -d ${cluster} -j RETURN
-A FLANNEL-POSTRTG -s ${cluster} -d ${own} -j RETURN
-A FLANNEL-POSTRTG ! -s ${cluster} -d ${own} -j RETURN
-A FLANNEL-POSTRTG -s ${cluster} ! -d 224.0.0.0/4 -j MASQUERADE --random-fully
-A FLANNEL-POSTRTG ! -s ${cluster} -d ${cluster} -j MASQUERADE --random-fully
COMMIT
*filter
:FLANNEL-FWD - [0:0]
-A FORWARD -j FLANNEL-FWD
-A FLANNEL-FWD -s ${cluster} -j ACCEPT
-A FLANNEL-FWD -d ${cluster} -j ACCEPT
COMMIT
`;

async function startNodes(scope: Scope): Promise<Namespace[]> {
  const router = await Namespace.create(scope, "router");
  actAsSwitch(router);
  const link = await bridge({ namespace: router, name: "br1" });
  const nodes: Namespace[] = [];
  for (const n of [0, 1, 2]) {
    const namespace = await Namespace.create(scope, "node");
    namespace.sysctl("ipv4/ip_forward", 1);
    await link.attach({ namespace, name: "eth0", addresses: [`192.168.1.1${n}/24`] });
    nodes.push(namespace);
  }
  return nodes;
}

async function tunnel(nodes: Namespace[], ...ends: [number, number]): Promise<void> {
  const mac = (n: number) => `02:00:00:00:01:0${n}`;
  for (const [n, peer] of [ends, ends.toReversed()]) {
    await nodes[n].ip(
      `link add vx0 address ${mac(n)} mtu ${POD_MTU} up type vxlan id 1 local 192.168.1.1${n} dev eth0 dstport 8472 nolearning`,
      `address add 10.244.${n}.0/32 dev vx0`,
      `neighbour add 10.244.${peer}.0 lladdr ${mac(peer)} dev vx0 nud permanent`,
      `route add 10.244.${peer}.0/24 via 10.244.${peer}.0 dev vx0 onlink`,
    );
    await nodes[n].run(["bridge", "fdb", "add", mac(peer), "dev", "vx0", "dst", `192.168.1.1${peer}`]);
  }
}

async function connected<T extends { client: Pod }>(layout: T): Promise<T> {
  for (const { namespace, address } of Object.values(layout)) {
    await echoServer(namespace);
    await eventually(() => probe(layout.client.namespace, "tcp", address), 60_000);
  }
  return layout;
}
