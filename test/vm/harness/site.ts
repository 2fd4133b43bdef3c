// A cluster with podwire from the unedited release, one node in namespaces and one emulated worker, and web pods on both.
import { isIPv6 } from "node:net";
import { expect } from "vitest";
import { type Cluster, nodesReady, podManifest, startCluster } from "../../kube/harness/index.ts";
import { release } from "../../kube/harness/release.ts";
import type { Scope } from "../../support/index.ts";
import { patiently, SLOW_MS } from "./patience.ts";
import type { Root } from "./roots.ts";
import { startWorker, type Worker } from "./worker.ts";

export const WEB_PORT = 8080;
export const HOST_PORT = 8007;
/** Many full packets, so that an answer arrives only where the MTU is right. */
const PAGE_BYTES = 20_000;

const SERVER = `mkdir -p /tmp/cgi-bin
printf '#!/bin/sh\\necho; echo "$REMOTE_ADDR"; head -c ${PAGE_BYTES} /bin/busybox | tr -c x x' >/tmp/cgi-bin/me
chmod +x /tmp/cgi-bin/me
httpd -f -p ${WEB_PORT} -h /tmp`;

/** A pod, a node or an outside host. */
export interface Client {
  addresses: string[];
  /** Runs a shell command on its network. */
  run(command: string): Promise<string>;
}

export type Site = Awaited<ReturnType<typeof startSite>>;

/** `addFiles` is given what becomes the worker's /usr/local. */
export async function startSite(scope: Scope, root: Root, addFiles?: (tree: string) => void) {
  const { manifest, image } = await release();
  const cluster = await startCluster(scope, { dualStack: true, nodes: 1 });
  const [node] = cluster.nodes;
  await node.loadImage(image);
  await cluster.kubectl(["apply", "-f", manifest]);
  await nodesReady(cluster);
  const worker = await startWorker(cluster, root, image, { addFiles });
  await patiently(() => nodesReady(cluster, 0));

  const outside = cluster.outside.namespace;
  const native = await cluster.startPod("near", node, { container: webServer(HOST_PORT) });
  const startFar = (name: string, hostPort?: number) => startOnWorker(cluster, worker, name, hostPort);
  const [far, beside] = await Promise.all([startFar("far", HOST_PORT), startFar("beside")]);
  await cluster.apply(serviceOf("near", NODE_PORTS.near), serviceOf("far", NODE_PORTS.far));
  const clusterIpsOf = async (name: string): Promise<string[]> => (await cluster.get("service", name)).spec.clusterIPs;
  return {
    cluster,
    node,
    worker,
    /** A pod of the other node. */
    near: {
      addresses: native.addresses,
      run: (command: string) => outside.run(["nsenter", `--net=${native.path}`, "sh", "-c", command]),
    },
    /** A pod of the worker. Like `near`, it has a hostPort and a Service. */
    far,
    /** Another pod of the worker. */
    beside,
    outside: { addresses: cluster.outside.addresses, run: (command: string) => outside.run(["sh", "-c", command]) },
    services: { near: await clusterIpsOf("near"), far: await clusterIpsOf("far") },
    startFar,
  };
}

export const NODE_PORTS = { near: 30001, far: 30002 };

export const serviceOf = (app: string, nodePort: number) => ({
  apiVersion: "v1",
  kind: "Service",
  metadata: { name: app },
  spec: {
    type: "NodePort",
    ipFamilyPolicy: "RequireDualStack",
    selector: { app },
    ports: [{ port: WEB_PORT, nodePort }],
  },
});

const webServer = (hostPort?: number) => ({
  command: ["sh", "-ec", SERVER],
  ports: [{ containerPort: WEB_PORT, hostPort }],
});

export async function startOnWorker(cluster: Cluster, worker: Worker, name: string, hostPort?: number) {
  const manifest = podManifest(name, worker, { container: webServer(hostPort) });
  await cluster.apply({ ...manifest, spec: { ...manifest.spec, automountServiceAccountToken: false } });
  let path = "";
  let container: string | undefined;
  const pod = {
    addresses: [] as string[],
    run: (command: string) => worker.run(`nsenter --net=${path} ${command}`),
    /** Waits until the pod runs a new container, and finds its addresses and its namespace. */
    find: () =>
      patiently(async () => {
        const { status } = await cluster.get("pod", name);
        const { ready, containerID } = status.containerStatuses?.[0] ?? {};
        if (!ready || containerID === container) throw new Error(`${name} has not started: ${JSON.stringify(status)}`);
        pod.addresses = status.podIPs.map(({ ip }) => ip);
        const holds = `nsenter --net="$path" ip -o address | grep -qF ' ${pod.addresses[0]}/'`;
        path = await worker.run(`for path in /run/netns/*; do if ${holds}; then echo "$path"; fi; done`);
        if (path) container = containerID;
        return path !== "";
      }),
  };
  await pod.find();
  return pod;
}

/** Fetches a web pod's page once, and gives the client's address as the pod saw it. */
export async function fetchFrom(client: Client, address: string, port = WEB_PORT): Promise<string> {
  const host = isIPv6(address) ? `[${address}]` : address;
  const page = await client.run(`timeout 8 busybox wget -q -Y off -O - http://${host}:${port}/cgi-bin/me`);
  const [seen, rest] = page.split("\n");
  expect(rest).toHaveLength(PAGE_BYTES);
  return seen.replaceAll(/^\[(::ffff:)?|\]$/g, "");
}

/** Waits until a client reaches each address. With `as`, the pod must see it come from that host's own address. */
export async function reaches(client: Client, addresses: string[], { port = WEB_PORT, as }: Way = {}) {
  for (const [family, address] of addresses.entries()) {
    await patiently(async () => {
      const seen = await fetchFrom(client, address, port);
      if (as) expect(seen, `the client of ${address}`).toBe(as.addresses[family]);
    }, SLOW_MS / 2).catch((cause) => {
      throw new Error(`${client.addresses[family]} does not reach ${address} port ${port}`, { cause });
    });
  }
}

interface Way {
  port?: number;
  as?: { addresses: string[] };
}

/** Pods reach each other across nodes and on the worker, by address and by Service, and hostPorts answer. */
export async function expectTraffic({ near, far, beside, outside, node, worker, services }: Site): Promise<void> {
  await reaches(near, far.addresses, { as: near });
  await reaches(far, near.addresses, { as: far });
  await reaches(beside, far.addresses, { as: beside });
  await reaches(far, services.near, { as: far });
  await reaches(outside, worker.addresses, { port: HOST_PORT, as: outside });
  await reaches(far, node.addresses, { port: HOST_PORT });
}

/** Waits until the worker's route to the other node's pods is podwire's, and leaves by that link. */
export async function expectRoute({ worker, near }: Site, link: string | RegExp): Promise<void> {
  await patiently(async () => {
    const [{ dst, dev }] = JSON.parse(await worker.run(`ip -json route get fibmatch ${near.addresses[0]}`));
    expect(dst).toMatch(/\/24$/);
    expect(dev).toMatch(link);
  });
}
