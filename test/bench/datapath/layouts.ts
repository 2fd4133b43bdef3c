// Ways to wire the same nodes, all on one link. a reaches b by a direct route, and c through VXLAN.
import { join } from "node:path";
import { attached } from "../../kube/fastpath/site.ts";
import type { Host } from "../../kube/harness/network.ts";
import { kubeProxyFlags } from "../../kube/harness/node-config.ts";
import { tools } from "../../kube/harness/tools.ts";
import type { Site } from "../../kube/migrate/site.ts";
import { addEchoPod } from "../../lab/cluster/lab.ts";
import { type AgentHost, agentHost } from "../../support/agent.ts";
import { eventually } from "../../support/eventually.ts";
import { actAsSwitch, bridge, veth } from "../../support/links.ts";
import { Namespace } from "../../support/namespace.ts";
import { PODWIRE } from "../../support/plugin.ts";
import type { Scope } from "../../support/scope.ts";
import { ECHO_PORT, echoServer, probe } from "../../support/traffic.ts";
import { PORTS, type Pod } from "./traffic.ts";

const POD_MTU = 1450;

/** A client on a, and a server at the end of each path. */
export type Layout<Path extends string> = Record<"client" | Path, Pod>;

/** Routed veths and direct routes, with no firewall rule, no routing rule and no connection tracking. */
export async function byHand(scope: Scope): Promise<Layout<"direct">> {
  const router = await Namespace.create(scope, "router");
  actAsSwitch(router);
  const link = await bridge({ namespace: router, name: "br1" });
  async function podOnNode(n: number, peer: number): Promise<Pod> {
    const [node, namespace] = [await Namespace.create(scope, "node"), await Namespace.create(scope, "pod")];
    const [address, gateway] = [`10.244.${n}.2`, `10.244.${n}.1`];
    node.sysctl("ipv4/ip_forward", 1);
    await link.attach({ namespace: node, name: "eth0", addresses: [`192.168.1.1${n}/24`] });
    await veth(
      { namespace: node, name: "pod", addresses: [`${gateway}/32`] },
      { namespace, name: "eth0", addresses: [`${address}/32`] },
      POD_MTU,
    );
    await node.ip(`route add ${address} dev pod`, `route add 10.244.${peer}.0/24 via 192.168.1.1${peer}`);
    await namespace.ip(`route add ${gateway} dev eth0`, `route add default via ${gateway}`);
    await echoServer(namespace);
    return { namespace, address };
  }
  return connected({ client: await podOnNode(0, 1), direct: await podOnNode(1, 0) });
}

/** The real flanneld, with VXLAN and iptables as its manifest has them. */
export async function flannel(site: Site): Promise<Layout<"local" | "vxlan" | "service">> {
  const [a, c] = [await site.addHost("flannel-a"), await site.addHost("flannel-c")];
  for (const node of [a, c]) {
    node.namespace.sysctl("bridge/bridge-nf-call-iptables", 1);
    await node.startFlannel();
    await startKubeProxy(site, node);
  }
  return connected({
    client: podIn(await a.startPod("client")),
    local: podIn(await a.startPod("local")),
    vxlan: podIn(await c.startPod("vxlan")),
    service: await behindService(site, "flannel", podIn(await c.startPod("service"))),
  });
}

/** A cluster of its own on the site's link, with the pods of 10.`second`.0.0/16. */
export async function podwire(
  site: Site,
  second: number,
  { executable = PODWIRE, fastPath = false } = {},
): Promise<Layout<"local" | "direct" | "vxlan" | "service">> {
  const { scope } = site;
  const store = `--store=dir:${scope.tempDir()}/store`;
  const controller = await Namespace.create(scope, "controller");
  controller.start([executable, "controller", store, `--cluster-cidr=10.${second}.0.0/16,fd00:10:${second}::/56`]);
  async function startNode(name: string, ...flags: string[]) {
    const host = await site.addBareNode(`podwire-${second}-${name}`);
    const node = agentHost(scope, host, [store, ...flags, ...(fastPath ? ["--fast-path=true"] : [])]);
    node.useExecutable(executable);
    await node.startAgent();
    await startKubeProxy(site, node);
    return node;
  }
  const [a, b, c] = [await startNode("a"), await startNode("b"), await startNode("c", "--mode=vxlan")];
  async function pod(node: AgentHost, name: string): Promise<Pod> {
    const added = await addEchoPod(node, name);
    if (fastPath) await attached(node, added.veth);
    return podIn(added);
  }
  return connected({
    client: await pod(a, "client"),
    local: await pod(a, "local"),
    direct: await pod(b, "direct"),
    vxlan: await pod(c, "vxlan"),
    service: await behindService(site, `podwire-${second}`, await pod(c, "service")),
  });
}

const podIn = (namespace: Namespace & { addresses: string[] }): Pod => ({ namespace, address: namespace.addresses[0] });

async function startKubeProxy({ kubeconfig }: Site, host: Host): Promise<void> {
  const flags = kubeProxyFlags(host, { clusterCidr: "10.244.0.0/14" });
  const program = join(await tools("kubernetes"), "kube-proxy");
  host.namespace.start([program, `--kubeconfig=${kubeconfig}`, `--hostname-override=${host.name}`, ...flags]);
}

async function behindService(site: Site, name: string, { namespace, address }: Pod): Promise<Pod> {
  const ports = [ECHO_PORT, ...Object.values(PORTS)].map((port) => ({ name: `port-${port}`, port }));
  await site.apply(
    { apiVersion: "v1", kind: "Service", metadata: { name }, spec: { ports } },
    {
      apiVersion: "discovery.k8s.io/v1",
      kind: "EndpointSlice",
      metadata: { name, labels: { "kubernetes.io/service-name": name } },
      addressType: "IPv4",
      endpoints: [{ addresses: [address] }],
      ports,
    },
  );
  return { namespace, address: (await site.get("service", name)).spec.clusterIP };
}

async function connected<T extends { client: Pod }>(layout: T): Promise<T> {
  for (const { address } of Object.values(layout)) {
    await eventually(() => probe(layout.client.namespace, "tcp", address), 60_000);
  }
  return layout;
}
