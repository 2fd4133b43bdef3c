// A takeover from flannel on Linux 6.1, which cannot rename a link that is up.
import { once } from "node:events";
import { join } from "node:path";
import { expect, test } from "vitest";
import { connectTcp } from "../../controller/cli/demo/sockets.ts";
import { laptopOf } from "../kube/cli/laptop.ts";
import { nodesReady, podManifest, startCluster } from "../kube/harness/index.ts";
import { release } from "../kube/harness/release.ts";
import { applyFlannel, copyPayload, copyPlugins, leftovers, PAYLOAD, POD_RANGES } from "../kube/migrate/flannel.ts";
import { ECHO_PORT, echoServer, type Namespace, testScope } from "../support/index.ts";
import { actAsSwitch } from "../support/links.ts";
import { patiently } from "./harness/patience.ts";
import { serverRoot } from "./harness/roots.ts";
import { selfContained, startWorker, WORKER } from "./harness/worker.ts";

const root = await serverRoot("bookworm");
const { manifest, image } = await release();
const [HOST_PORT, NODE_PORT] = [8007, 30007];

/** Opens a busy connection and an idle one. The result rejects unless both still carry data. */
async function hold(from: Namespace, to: string, port: number): Promise<() => Promise<void>> {
  async function open() {
    const socket = connectTcp(from.path, to, port).on("error", () => {});
    from.scope.defer(() => socket.destroy());
    const answers = async () => {
      socket.write("x\n");
      await once(socket, "data", { signal: AbortSignal.timeout(20_000) }).catch((cause) => {
        throw new Error(`the connection to ${to} port ${port} is broken`, { cause });
      });
    };
    await answers();
    return { socket, answers };
  }
  const [busy, idle] = [await patiently(open), await open()];
  const timer = setInterval(() => busy.socket.writable && busy.socket.write("x\n"), 200);
  from.scope.defer(() => clearInterval(timer));
  busy.socket.resume();
  return async () => void (await Promise.all([busy.answers(), idle.answers()]));
}

test("a worker is converted, handed back and converted again, with no connection broken", {
  timeout: 1_800_000,
}, async () => {
  const cluster = await startCluster(testScope(), { nodes: 1, dualStack: true, clusterCidr: POD_RANGES });
  const [node] = cluster.nodes;
  const kubeconfig = selfContained(cluster.kubeconfig);
  actAsSwitch(cluster.namespace);
  for (const path of ["ipv4/ip_forward", "ipv6/conf/all/forwarding"]) node.namespace.sysctl(path, 1);
  copyPlugins(node.file("/opt/cni/bin"));
  copyPayload(node.file(PAYLOAD), kubeconfig);
  await node.loadImage(image);
  const worker = await startWorker(cluster, root, image, {
    addFiles(tree) {
      copyPlugins(join(tree, "opt/cni/bin"));
      copyPayload(join(tree, PAYLOAD), kubeconfig);
    },
  });
  await worker.run(
    "cp -r /usr/local/opt /; modprobe br_netfilter; sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1",
  );
  expect(await worker.run("uname -r")).toMatch(/^6\.1\./);
  await applyFlannel(cluster);
  await cluster.kubectl(["apply", "-f", manifest]);
  await patiently(() => nodesReady(cluster, 0));

  async function startOnWorker(name: string, script: string, ports?: object[]) {
    const pod = podManifest(name, worker, {
      labels: { lasting: "yes" },
      container: { command: ["sh", "-c", script], ports },
    });
    await cluster.apply({ ...pod, spec: { ...pod.spec, automountServiceAccountToken: false } });
    await patiently(async () => (await cluster.get("pod", name)).status.phase === "Running");
    return (await cluster.get("pod", name)).status.podIPs.map(({ ip }) => ip) as string[];
  }
  const near = await cluster.startPod("near", node);
  for (const host of [near, cluster.outside.namespace]) await echoServer(host);
  const far = await startOnWorker("far", `busybox nc -ll -p ${ECHO_PORT} -e cat`, [
    { containerPort: ECHO_PORT, hostPort: HOST_PORT },
  ]);
  for (const [app, nodePort] of Object.entries({ far: NODE_PORT, near: NODE_PORT + 1 })) {
    const spec = { type: "NodePort", selector: { app }, ports: [{ port: ECHO_PORT, nodePort }] };
    await cluster.apply({ apiVersion: "v1", kind: "Service", metadata: { name: app }, spec });
  }
  const {
    namespace: outside,
    addresses: [outsideAddress],
  } = cluster.outside;
  const connections = [
    await hold(near, far[0], ECHO_PORT),
    await hold(near, far[1], ECHO_PORT),
    await hold(outside, worker.addresses[0], HOST_PORT),
    await hold(outside, worker.addresses[0], NODE_PORT),
    await hold(outside, worker.addresses[0], NODE_PORT + 1),
    await hold(outside, node.addresses[0], NODE_PORT),
  ];
  // The worker's own connections each print their answers, and a broken one prints no more.
  const targets = [...far, (await cluster.get("service", "near")).spec.clusterIP, outsideAddress];
  const talk = (to: string, i: number) =>
    `while echo; do sleep 0.5; done | busybox nc ${to} ${ECHO_PORT} | while read -r _; do echo ${i}; done &`;
  await startOnWorker("client", `${targets.map(talk).join("\n")}\nwait`);

  const identities = async () =>
    (await cluster.get("pods", "-l", "lasting")).items.map(({ status }) => [
      status.podIPs,
      status.containerStatuses[0].containerID,
    ]);
  const before = await identities();
  async function expectUnbroken(): Promise<void> {
    await Promise.all(connections.map((answers) => answers()));
    await patiently(async () => {
      const lines = (await cluster.kubectl(["logs", "client", "--tail=24"])).split("\n");
      expect([...new Set(lines)].sort()).toEqual(targets.map((_, i) => String(i)));
    }, 60_000);
    const size = async () => (await cluster.kubectl(["logs", "client"])).length;
    const earlier = await size();
    await patiently(async () => (await size()) > earlier, 60_000);
    expect(await identities()).toEqual(before);
  }
  await expectUnbroken();

  const laptop = laptopOf(cluster);
  await patiently(async () => (await laptop.podwire("migrate", "flannel")).exitCode === 0);
  for (const flags of [["--node", WORKER], ["--hand-back", WORKER], ["--all"], ["--finish"]]) {
    const command = laptop.start("migrate", "flannel", ...flags);
    expect(await command.exited, command.log()).toBe(0);
    await expectUnbroken();
  }
  expect(await worker.run(leftovers("/var/lib/cni", "/etc/cni", "/opt/cni", "/run/flannel"))).toBe("");
});
