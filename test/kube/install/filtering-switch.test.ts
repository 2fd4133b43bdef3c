// The unedited manifests behind a switch that drops pods' addresses, as most clouds do. The second node's kube-proxy
// is in nftables mode.
import { beforeAll, expect, test } from "vitest";
import { ECHO_PORT, echoServer, eventually, probe, suiteScope } from "../../support/index.ts";
import { dropPodAddresses } from "../../support/switch.ts";
import {
  AGNHOST_IMAGE,
  type Cluster,
  loadPodwire,
  MANIFESTS,
  nodesReady,
  POD_NETWORK_TESTS,
  type Pod,
  runUpstream,
  startCluster,
  tools,
} from "../harness/index.ts";
import { kubeProxyFlags } from "../harness/node-config.ts";
import { expectPodTraffic, expectServiceTraffic, HOST_PORT, startEchoPods } from "./reachability.ts";

await tools("e2e");

const scope = suiteScope();
let cluster: Cluster;
let pods: Pod[];

beforeAll(async () => {
  cluster = await startCluster(scope, { kubeProxy: false });
  const [first, second] = cluster.nodes;
  await first.startKubeProxy();
  await second.launch(
    "kube-proxy",
    `--kubeconfig=${cluster.kubeconfig}`,
    ...kubeProxyFlags(second),
    "--proxy-mode=nftables",
  );
  await dropPodAddresses(scope, cluster.namespace);
  await loadPodwire(cluster);
  await cluster.kubectl(["apply", "-k", MANIFESTS]);
  await nodesReady(cluster);
  pods = await startEchoPods(cluster);
});

test("pods reach pods through the tunnel, and Services and hostPorts work", async () => {
  await expectPodTraffic(cluster, pods);
  await expectServiceTraffic(cluster, pods);
  expect((await cluster.nodes[0].namespace.ipJson(`route get ${pods[1].addresses[0]}`))[0].dev).toBe("pw-vxlan");
});

test("pods reach the API server, and another node's own address through a Service", async () => {
  const ports = [{ name: "echo", port: ECHO_PORT }];
  for (const [index, node] of cluster.nodes.entries()) {
    const name = `client-${node.name}`;
    await cluster.startPod(name, node, { container: { image: AGNHOST_IMAGE } });
    const curl = 'curl -sS -m 20 -k "https://$KUBERNETES_SERVICE_HOST/livez"';
    expect(await cluster.kubectl(["exec", name, "--", "sh", "-c", curl])).toBe("ok");

    // An API server on a control-plane node is such a Service.
    await echoServer(node.namespace);
    await cluster.apply({ apiVersion: "v1", kind: "Service", metadata: { name: node.name }, spec: { ports } });
    await cluster.apply({
      apiVersion: "discovery.k8s.io/v1",
      kind: "EndpointSlice",
      metadata: { name: node.name, labels: { "kubernetes.io/service-name": node.name } },
      addressType: "IPv4",
      endpoints: [{ addresses: node.addresses }],
      ports,
    });
    const { clusterIP } = (await cluster.get("service", node.name)).spec;
    const from = pods[1 - index];
    expect(await eventually(() => probe(from, "tcp", clusterIP, { timeoutMs: 1000 }), 30_000)).toBe(from.addresses[0]);
  }
});

test("a Service's address on a node's NIC is the Service's, though a pod has that hostPort", async () => {
  for (const [index, node] of cluster.nodes.entries()) {
    await eventually(() => probe(cluster.outside.namespace, "tcp", node.addresses[0], { port: HOST_PORT }));
    const vip = `192.0.2.${200 + index}`;
    await node.namespace.ip(`address add ${vip}/32 dev eth0`);
    const seenAs = () => probe(cluster.outside.namespace, "tcp", vip, { port: HOST_PORT, timeoutMs: 1000 });
    // A hostPort keeps the client's address, and a Service masquerades it.
    expect(await seenAs()).toBe(cluster.outside.addresses[0]);
    const ports = [{ port: HOST_PORT, targetPort: ECHO_PORT }];
    const spec = { type: "LoadBalancer", selector: { app: pods[1 - index].name }, ports };
    await cluster.apply({ apiVersion: "v1", kind: "Service", metadata: { name: `vip-${index}` }, spec });
    const status = JSON.stringify({ status: { loadBalancer: { ingress: [{ ip: vip }] } } });
    await cluster.kubectl(["patch", "service", `vip-${index}`, "--subresource=status", "--patch", status]);
    await eventually(async () => expect(await seenAs()).toMatch(/^10\.244\./), 30_000);

    await node.namespace.run(["nft", "delete table inet podwire"]);
    await eventually(() => probe(cluster.outside.namespace, "tcp", node.addresses[0], { port: HOST_PORT }));
    expect(await seenAs()).toMatch(/^10\.244\./);
  }
});

test("Kubernetes' conformance tests of pod traffic and hostPorts pass", async () => {
  const { passed, failed } = await runUpstream(cluster, POD_NETWORK_TESTS);
  expect(failed).toEqual([]);
  expect(passed).toHaveLength(5);
});
