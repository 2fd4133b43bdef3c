// As large as Kubernetes supports: 5,000 nodes and 150,000 running pods, with 5,000 policies.

import { randomUUID } from "node:crypto";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import { Prefix } from "@podwire/shared/ip";
import { connectTcp } from "../../../controller/cli/demo/sockets.ts";
import { type ControlPlane, startControlPlane } from "../../kube/harness/control-plane.ts";
import { MANIFESTS } from "../../kube/harness/podwire.ts";
import { app, policy } from "../../lab/policy/objects.ts";
import { eventually } from "../../support/eventually.ts";
import { PODWIRE } from "../../support/plugin.ts";
import type { Scope } from "../../support/scope.ts";
import { bareClient, inParallel } from "../controller/bare-client.ts";
import { nameOfNode, nodeObject } from "../controller/node-object.ts";
import { namespaceName, PORT, podOf } from "../policy/workload.ts";

export const NODES = 5000;
export const PODS = 150_000;
export const NAMESPACES = 100;
/** Each namespace has this many applications, of 30 pods and one policy each. */
export const APPS = 50;
export const MAX_MS = 600_000;
export const API = "/apis/podwire.io/v1alpha1";
/** The most operations that etcd takes in a transaction. */
const BATCH = 128;

export const upTo = (length: number) => Array.from({ length }, (_, index) => index);
export const appOfPod = (pod: number) => Math.floor(pod / NAMESPACES) % APPS;
export const pathOfPod = (space: number, name: string) => `/api/v1/namespaces/${namespaceName(space)}/pods/${name}`;

export type LargeCluster = Awaited<ReturnType<typeof startLargeCluster>>;

export async function startLargeCluster(scope: Scope) {
  const plane = await startControlPlane(scope);
  await plane.kubectl(["apply", "-k", MANIFESTS]);
  const send = bareClient(plane);
  const read = async (path: string) => JSON.parse(await send("GET", path));
  const addPod = (pod: ReturnType<typeof podOf>) =>
    send("POST", `/api/v1/namespaces/${pod.metadata.namespace}/pods`, pod);
  const startController = (...flags: string[]) =>
    plane.namespace.start([PODWIRE, "controller", "--cluster-cidr=10.128.0.0/11", ...flags], {
      env: { KUBECONFIG: plane.kubeconfig },
    });
  const isLeased = (name: string) =>
    eventually(async () => {
      const { annotations } = (await read(`/api/v1/nodes/${name}`)).metadata;
      if (!annotations?.["podwire.io/pod-cidrs"]) throw new Error(`${name} has no block`);
    }, MAX_MS);

  await inParallel(upTo(NODES), (node) => send("POST", "/api/v1/nodes", nodeObject(node)));
  await inParallel(upTo(NAMESPACES), async (space) => {
    const name = namespaceName(space);
    await send("POST", "/api/v1/namespaces", { metadata: { name } });
    await send("POST", `/api/v1/namespaces/${name}/serviceaccounts`, { metadata: { name: "default" } });
    // Each application admits the next.
    for (const index of upTo(APPS)) {
      const ingress = [
        { from: [{ podSelector: app(`app-${(index + 1) % APPS}`) }], ports: [{ protocol: "UDP", port: PORT }] },
      ];
      const object = policy(name, `app-${index}`, { podSelector: app(`app-${index}`), ingress });
      await send("POST", `/apis/networking.k8s.io/v1/namespaces/${name}/networkpolicies`, object);
    }
  });
  const first = startController();
  const blocks = await eventually(async () => {
    await isLeased(nameOfNode(NODES - 1));
    const { items } = await read(`${API}/addressblocks`);
    return items.length === NODES && new Map(items.map(({ spec }) => [spec.node, Prefix.parse(spec.cidr)]));
  }, MAX_MS);
  await first.stop();

  const addressOf = (pod: number) => String(blocks.get(nameOfNode(pod % NODES)).nth(2 + Math.floor(pod / NODES)));
  const podAt = (pod: number) =>
    podOf(pod % NAMESPACES, `pod-${pod}`, nameOfNode(pod % NODES), { app: `app-${appOfPod(pod)}` });
  const running = (ip: string) => ({ phase: "Running", podIP: ip, podIPs: [{ ip }] });
  await addPod(podAt(0));
  const model = JSON.parse(await send("PATCH", `${pathOfPod(0, "pod-0")}/status`, { status: running(addressOf(0)) }));
  await plane.killApiServer();
  await writeToEtcd(plane, upTo(PODS), (pod) => {
    const { metadata, spec } = podAt(pod);
    return {
      ...model,
      metadata: { ...model.metadata, ...metadata, uid: randomUUID(), resourceVersion: undefined },
      spec: { ...model.spec, nodeName: spec.nodeName },
      status: { ...model.status, ...running(addressOf(pod)) },
    };
  });
  await plane.startApiServer(MAX_MS);
  await eventually(() => read("/api/v1/pods?fieldSelector=status.phase=Pending&resourceVersion=0"), MAX_MS);
  return { plane, send, read, addPod, startController, isLeased, addressOf, running };
}

/** Copies of a pod that the API server has made go straight to its store, which is many times quicker. */
async function writeToEtcd(
  plane: ControlPlane,
  pods: number[],
  objectOf: (pod: number) => { metadata },
): Promise<void> {
  const base64 = (value: string) => Buffer.from(value).toString("base64");
  for (let start = 0; start < pods.length; start += BATCH) {
    const success = pods.slice(start, start + BATCH).map((pod) => {
      const object = objectOf(pod);
      const { namespace, name } = object.metadata;
      return {
        requestPut: { key: base64(`/registry/pods/${namespace}/${name}`), value: base64(JSON.stringify(object)) },
      };
    });
    const createConnection = () => connectTcp(plane.namespace.path, "127.0.0.1", 2379);
    const response = await new Promise((resolve, reject) =>
      request({ method: "POST", path: "/v3/kv/txn", createConnection }, resolve)
        .on("error", reject)
        .end(JSON.stringify({ success })),
    );
    const answer = await text(response);
    if (response.statusCode !== 200) throw new Error(`etcd refused the pods: ${answer}`);
  }
}
