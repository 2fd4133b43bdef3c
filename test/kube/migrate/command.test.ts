// docs/migrate.md, step by step, on three real kubelets with flanneld and kube-proxy, under traffic and pod churn.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect } from "node:tls";
import { expect } from "vitest";
import { connectTcp } from "../../../controller/cli/demo/sockets.ts";
import { ECHO_PORT, echoServer, eventually, probe, testScope } from "../../support/index.ts";
import { actAsSwitch } from "../../support/links.ts";
import { laptopOf } from "../cli/laptop.ts";
import {
  type Cluster,
  nodesReady,
  POD_NETWORK_TESTS,
  type Pod,
  podManifest,
  podwireLogs,
  rolledOut,
  runUpstream,
  startCluster,
  tools,
} from "../harness/index.ts";
import { release } from "../harness/release.ts";
import { story } from "../harness/story.ts";
import { applyFlannel, copyPayload, copyPlugins, leftovers, PAYLOAD, POD_RANGES } from "./flannel.ts";
import { holdConnections, inBothFamilies } from "./traffic.ts";

await tools("e2e");
const { manifest, image } = await release();

const [HOST_PORT, NODE_PORT] = [8007, 30007];
const bothProtocols = (port: object) =>
  ["TCP", "UDP"].map((protocol) => ({ name: protocol.toLowerCase(), protocol, ...port }));

let cluster: Cluster;
let laptop: ReturnType<typeof laptopOf>;
/** Each node has a server, with a hostPort and a Service, and a client. */
let servers: Pod[];
let clients: Pod[];
let traffic: Awaited<ReturnType<typeof holdConnections>>;
let api: Awaited<ReturnType<typeof callApiServer>>;
let churn: ReturnType<typeof startChurn>;
let before: object;
let flanneld: object;

async function migrate(...flags: string[]): Promise<string> {
  const { exitCode, stdout, stderr } = await laptop.podwire("migrate", "flannel", ...flags);
  if (exitCode !== 0) throw new Error(`${stdout}\n${stderr}\n${(await podwireLogs(cluster)).slice(-6000)}`);
  return stdout;
}

const phases = async () => (await laptop.json("migrate", "flannel")).nodes.map(({ phase }) => phase);

const flanneldSpec = async () => (await cluster.get("daemonset", "-n", "kube-flannel", "kube-flannel-ds")).spec;

async function identities() {
  const { items } = await cluster.get("pods", "-l", "lasting");
  return items.map(({ status }) => [status.podIPs, status.containerStatuses[0].containerID]);
}

/** Starts and ends a pod on each node, again and again. No two pods may have one address meanwhile. */
function startChurn() {
  const stopped = new AbortController();
  cluster.scope.defer(() => stopped.abort());
  const lasting = [...servers, ...clients].flatMap(({ addresses }) => addresses);
  const rounds = cluster.nodes.map(async (node) => {
    let count = 0;
    for (; !stopped.signal.aborted && count < 200; count++) {
      const name = `churn-${node.name}-${count}`;
      await cluster.apply(podManifest(name, node));
      await cluster.kubectl(["wait", "--for=condition=Ready", "--timeout=120s", `pod/${name}`], { timeoutMs: 130_000 });
      const { podIPs } = (await cluster.get("pod", name)).status;
      expect(podIPs.filter(({ ip }) => lasting.includes(ip))).toEqual([]);
      await cluster.kubectl(["delete", "pod", name], { timeoutMs: 130_000 });
    }
    return count;
  });
  const all = Promise.all(rounds);
  all.catch(() => {});
  return () => {
    stopped.abort();
    return all;
  };
}

/** Asks the API server's Service once a second, on one connection. */
async function callApiServer(from: Pod) {
  const socket = connect({ socket: connectTcp(from.path, "10.96.0.1", 443), rejectUnauthorized: false });
  const ask = () => socket.write("GET /livez HTTP/1.1\r\nHost: kubernetes\r\n\r\n");
  await once(
    socket.on("error", () => {}),
    "secureConnect",
  );
  const timer = setInterval(ask, 1000);
  cluster.scope.defer(() => {
    clearInterval(timer);
    socket.destroy();
  });
  socket.resume();
  return { answers: () => once(socket, "data", { signal: AbortSignal.timeout(10_000) }) };
}

story("a flannel cluster is taken over with no pod restarted and no connection broken", [
  async function runFlannel() {
    cluster = await startCluster(testScope(), { nodes: 3, dualStack: true, clusterCidr: POD_RANGES });
    laptop = laptopOf(cluster);
    actAsSwitch(cluster.namespace);
    for (const node of cluster.nodes) {
      for (const path of ["ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/conf/all/rp_filter"])
        node.namespace.sysctl(path, 1);
      copyPlugins(node.file("/opt/cni/bin"));
      copyPayload(node.file(PAYLOAD), readFileSync(cluster.kubeconfig, "utf8"));
    }
    await applyFlannel(cluster);
    await Promise.all(cluster.nodes.map((node) => node.loadImage(image)));
    await nodesReady(cluster);

    const ports = bothProtocols({ containerPort: ECHO_PORT, hostPort: HOST_PORT });
    const startAll = (role: string, container = {}) =>
      Promise.all(
        cluster.nodes.map((node, i) =>
          cluster.startPod(`${role}-${i}`, node, { labels: { lasting: "yes" }, container }),
        ),
      );
    [servers, clients] = await Promise.all([startAll("server", { ports }), startAll("client")]);
    for (const host of [...servers, ...[...cluster.nodes, cluster.outside].map(({ namespace }) => namespace)])
      await echoServer(host);
    before = await identities();
  },

  async function startTraffic() {
    const { nodes, outside } = cluster;
    const services = servers.map(({ name }, i) => {
      const ports = bothProtocols({ port: ECHO_PORT, nodePort: NODE_PORT + i });
      const spec = { type: "NodePort", ipFamilyPolicy: "RequireDualStack", selector: { app: name }, ports };
      return { apiVersion: "v1", kind: "Service", metadata: { name }, spec };
    });
    await cluster.apply(...services);
    const clusterIps = await Promise.all(
      servers.map(async ({ name }) => (await cluster.get("service", name)).spec.clusterIPs),
    );
    const paths = nodes.flatMap((node, i) => {
      const next = (i + 1) % nodes.length;
      const all = [
        inBothFamilies("on one node", clients[i], servers[i].addresses),
        inBothFamilies("across nodes", clients[i], servers[next].addresses),
        inBothFamilies("a ClusterIP", clients[i], clusterIps[next]),
        inBothFamilies("a ClusterIP on one node", clients[i], clusterIps[i]),
        inBothFamilies("a ClusterIP from a node", node.namespace, clusterIps[next]),
        inBothFamilies("a hairpin", servers[i], clusterIps[i]),
        inBothFamilies("a local NodePort", outside.namespace, node.addresses, NODE_PORT + i),
        inBothFamilies("a remote NodePort", outside.namespace, node.addresses, NODE_PORT + next),
        inBothFamilies("a hostPort", outside.namespace, node.addresses, HOST_PORT),
        inBothFamilies("a hostPort on one node", clients[i], node.addresses, HOST_PORT),
        inBothFamilies("a node to a pod", node.namespace, servers[next].addresses),
        inBothFamilies("a pod to a node", clients[i], nodes[next].addresses),
        inBothFamilies("to the outside", clients[i], outside.addresses),
      ];
      return all.flat().map((path) => ({ ...path, name: `${node.name}: ${path.name}` }));
    });
    traffic = await holdConnections(paths, 80);
    api = await callApiServer(clients[0]);
  },

  async function installAndPlan() {
    await cluster.kubectl(["apply", "-f", manifest]);
    await rolledOut(cluster);
    await eventually(
      async () => expect(await migrate()).toContain("DaemonSet kube-flannel/kube-flannel-ds is kept off"),
      30_000,
    );
    expect(await phases()).toEqual(["Standby", "Standby", "Standby"]);
    expect((await laptop.podwire("status")).stdout).toContain("run podwire migrate flannel");
    expect((await laptop.podwire("migrate", "flannel", "--finish")).stderr).toContain("convert every node first");
    expect(await cluster.kubectl(["events", "-A", "--types=Warning"])).not.toMatch(/AddressIgnored|OtherNetworkConfig/);
    flanneld = await flanneldSpec();
    churn = startChurn();
  },

  async function convertOneNode() {
    expect(await migrate("--node", "node-1")).toContain("node-1: converted");
    expect(await phases()).toEqual(["Converted", "Standby", "Standby"]);
    await traffic.expectOpen();
    expect((await laptop.podwire("whois", servers[0].addresses[0], "--history")).stdout).toContain("server-0");
  },

  async function handItBack() {
    const routed = await cluster.startPod("routed", cluster.nodes[0]);
    await echoServer(routed);
    await migrate("--hand-back", "node-1");
    expect(await phases()).toEqual(["HandedBack", "Standby", "Standby"]);
    expect(await flanneldSpec()).toEqual(flanneld);
    await traffic.expectOpen();
    const bridged = await cluster.startPod("bridged", cluster.nodes[0]);
    expect(bridged.addresses).not.toContain(routed.addresses[0]);
    for (const from of [bridged, clients[0], clients[1]]) {
      for (const to of routed.addresses) await eventually(() => probe(from, "tcp", to));
    }
  },

  async function convertAllThoughKilled() {
    const command = laptop.start("migrate", "flannel", "--all");
    await eventually(async () => {
      if (command.log().includes("podwire:")) throw new Error(command.log());
      return (await cluster.get("node", "node-2")).metadata.annotations["podwire.io/takeover"] === "flannel";
    }, 200_000);
    await command.stop("SIGKILL");
    expect(await migrate("--all")).toContain("every node is converted");
    await traffic.expectOpen();
  },

  async function finish() {
    expect(await migrate("--finish")).toContain("the migration is finished");
    await traffic.expectOpen();
    await api.answers();
    const { broken, lost, sent } = await traffic.stop();
    expect(broken).toEqual([]);
    expect(lost / sent).toBeLessThan(0.0001);
    expect(Math.min(...(await churn()))).toBeGreaterThan(3);
    expect(await identities()).toEqual(before);
  },

  async function nothingIsLeft() {
    const script = leftovers("/var/lib/cni", "/etc/cni", "/opt/cni", "/run/flannel");
    for (const node of cluster.nodes) expect(await node.run(["sh", "-c", script])).toBe("");
    const { items } = await cluster.get("nodes");
    const marks = items.flatMap(({ metadata }) => Object.keys({ ...metadata.annotations, ...metadata.labels }));
    expect(marks.filter((key) => /flannel|takeover/.test(key))).toEqual([]);
    expect(JSON.stringify((await cluster.get("daemonsets", "-A")).items.map(({ spec }) => spec))).not.toMatch(
      /flannel|var.lib.cni/,
    );
    expect(await migrate()).toContain("nothing to do");
    // The agents have only just restarted.
    await eventually(async () => {
      const { exitCode, stdout } = await laptop.podwire("doctor", "--all");
      if (exitCode !== 0) console.log(stdout);
      return exitCode === 0;
    }, 60_000);
    await eventually(async () => expect((await laptop.json("status")).problems).toEqual([]), 30_000);
  },

  async function aPolicyHoldsBetweenAdoptedPods() {
    const ingress = [{ from: [{ podSelector: { matchLabels: { app: "client-2" } } }] }];
    const spec = { podSelector: { matchLabels: { app: "server-1" } }, ingress };
    await cluster.apply({
      apiVersion: "networking.k8s.io/v1",
      kind: "NetworkPolicy",
      metadata: { name: "only" },
      spec,
    });
    for (const to of servers[1].addresses) {
      await eventually(() => expect(probe(clients[1], "tcp", to, { timeoutMs: 1000 })).rejects.toThrow());
      await eventually(() => probe(clients[2], "tcp", to));
    }
  },

  async function upstreamsTestsPass() {
    const { passed, failed } = await runUpstream(cluster, POD_NETWORK_TESTS);
    expect(failed).toEqual([]);
    expect(passed).toHaveLength(5);
  },

  async function flannelInstalledAgainIsNamed() {
    await applyFlannel(cluster);
    const warning = "flannel has been installed over podwire";
    await eventually(
      async () => expect((await laptop.podwire("migrate", "flannel")).stdout).toContain(warning),
      60_000,
    );
    expect(await laptop.podwire("migrate", "flannel", "--finish")).toMatchObject({
      exitCode: 1,
      stderr: expect.stringContaining(warning),
    });
  },
]);
