import { expect } from "vitest";
import { ECHO_PORT, echoServer, eventually, probe } from "../../support/index.ts";
import type { Cluster, Pod } from "../harness/index.ts";

const PROTOCOLS = ["tcp", "udp"] as const;
const NODE_PORT = 30007;
export const HOST_PORT = 8007;

/** Starts a pod on each node, each with an echo server that is also a hostPort, and an echo server outside. */
export async function startEchoPods(cluster: Cluster): Promise<Pod[]> {
  const ports = ["TCP", "UDP"].map((protocol) => ({ protocol, containerPort: ECHO_PORT, hostPort: HOST_PORT }));
  const pods = await Promise.all(
    cluster.nodes.map((node) => cluster.startPod(`echo-${node.name}`, node, { container: { ports } })),
  );
  for (const server of [...pods, cluster.outside.namespace]) await echoServer(server);
  return pods;
}

/** Runs `check` for both protocols in each of the cluster's families. `family` is an index into `addresses`. */
async function everyWay(cluster: Cluster, check: (protocol: "tcp" | "udp", family: number) => Promise<void>) {
  for (const family of cluster.outside.addresses.keys()) {
    for (const protocol of PROTOCOLS) await check(protocol, family);
  }
}

export const expectPodTraffic = (cluster: Cluster, [a, b]: Pod[]) =>
  everyWay(cluster, async (protocol, family) => {
    const outside = cluster.outside.addresses[family];
    expect(await probe(a, protocol, b.addresses[family]), "pod to pod").toBe(a.addresses[family]);
    expect(await probe(b, protocol, a.addresses[family]), "and back").toBe(b.addresses[family]);
    expect(await probe(a, protocol, outside), "pod to outside").toBe(a.node.addresses[family]);
    await probe(a.node.namespace, protocol, b.addresses[family]);
    const hostPort = () => probe(cluster.outside.namespace, protocol, b.node.addresses[family], { port: HOST_PORT });
    expect(await eventually(hostPort), "outside to hostPort").toBe(outside);
  });

/** Makes a Service of the second pod, and reaches it from both pods, both nodes and outside. */
export async function expectServiceTraffic(cluster: Cluster, [a, b]: Pod[]): Promise<void> {
  const ports = PROTOCOLS.map((name) => ({ name, protocol: name.toUpperCase(), port: ECHO_PORT, nodePort: NODE_PORT }));
  const spec = { type: "NodePort", ipFamilyPolicy: "PreferDualStack", selector: { app: b.name }, ports };
  await cluster.apply({ apiVersion: "v1", kind: "Service", metadata: { name: "echo" }, spec });
  const { clusterIPs } = (await cluster.get("service", "echo")).spec;
  await everyWay(cluster, async (protocol, family) => {
    // The retries wait for kube-proxy.
    const ask = (from: Pod, address: string, port = ECHO_PORT) =>
      eventually(() => probe(from, protocol, address, { port, timeoutMs: 1000 }), 30_000);
    expect(await ask(a, clusterIPs[family]), "pod to Service").toBe(a.addresses[family]);
    await ask(b, clusterIPs[family]);
    for (const node of cluster.nodes) {
      await ask(node.namespace, clusterIPs[family]);
      await ask(cluster.outside.namespace, node.addresses[family], NODE_PORT);
      await ask(a, node.addresses[family], NODE_PORT);
    }
  });
}

/** Isolates the second pod, and then admits the first, both directly and through the Service of the check above. */
export async function expectPolicyEnforced(cluster: Cluster, [a, b]: Pod[]): Promise<void> {
  const { clusterIPs } = (await cluster.get("service", "echo")).spec;
  const admit = (app: string) =>
    cluster.apply({
      apiVersion: "networking.k8s.io/v1",
      kind: "NetworkPolicy",
      metadata: { name: "echo" },
      spec: {
        podSelector: { matchLabels: { app: b.name } },
        ingress: [{ from: [{ podSelector: { matchLabels: { app } } }] }],
      },
    });
  const ask = (protocol: "tcp" | "udp", address: string) => probe(a, protocol, address, { timeoutMs: 500 });
  const targets = (family: number) => [b.addresses[family], clusterIPs[family]];

  await admit("another");
  await everyWay(cluster, async (protocol, family) => {
    for (const target of targets(family)) await eventually(() => expect(ask(protocol, target)).rejects.toThrow());
  });
  await admit(a.name);
  await everyWay(cluster, async (protocol, family) => {
    for (const target of targets(family)) await eventually(() => ask(protocol, target));
  });
  await cluster.kubectl(["delete", "networkpolicy", "echo"]);
}

/** All three checks above, with pods of their own, which it gives. */
export async function expectWorkingNetwork(cluster: Cluster): Promise<Pod[]> {
  const pods = await startEchoPods(cluster);
  await expectPodTraffic(cluster, pods);
  await expectServiceTraffic(cluster, pods);
  await expectPolicyEnforced(cluster, pods);
  return pods;
}
