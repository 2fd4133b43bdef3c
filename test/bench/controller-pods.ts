// The controller in a cluster as large as Kubernetes supports: 5,000 nodes and 150,000 pods. It follows every pod, to
// find those that ask for an address, and a bare client lists the same pods beside it.
import { join } from "node:path";
import { Prefix } from "@podwire/shared/ip";
import { blockName } from "../../controller/api/block.ts";
import { startControlPlane } from "../kube/harness/control-plane.ts";
import { MANIFESTS } from "../kube/harness/podwire.ts";
import { eventually } from "../support/eventually.ts";
import { PODWIRE } from "../support/plugin.ts";
import { memoryOf } from "../support/usage.ts";
import { bareClient, inParallel } from "./controller/bare-client.ts";
import { nameOfNode, nodeObject } from "./controller/node-object.ts";
import { podOf } from "./policy/workload.ts";
import { benchmark, interleave, median, timed } from "./run/measure.ts";
import { printFigure, printHeading, printRatio } from "./run/report.ts";

const NODES = 5000;
const PODS = 150_000;
const NAMESPACES = 100;
const ROUNDS = 3;
const FIXED = Prefix.parse("10.249.0.0/24");
const API = "/apis/podwire.io/v1alpha1";
const MAX_MS = 600_000;

const upTo = (length: number) => Array.from({ length }, (_, index) => index);

await benchmark(async (scope) => {
  const plane = await startControlPlane(scope);
  await plane.kubectl(["apply", "-f", join(MANIFESTS, "crds")]);
  const send = bareClient(plane);
  const read = async (path: string) => JSON.parse(await send("GET", path));
  const addPod = (pod: ReturnType<typeof podOf>) =>
    send("POST", `/api/v1/namespaces/${pod.metadata.namespace}/pods`, pod);
  const startController = () =>
    plane.namespace.start([PODWIRE, "controller", "--cluster-cidr=10.128.0.0/11"], {
      env: { KUBECONFIG: plane.kubeconfig },
    });
  const isLeased = (node: number) =>
    eventually(async () => {
      const { annotations } = (await read(`/api/v1/nodes/${nameOfNode(node)}`)).metadata;
      if (!annotations?.["podwire.io/pod-cidrs"]) throw new Error(`${nameOfNode(node)} has no block`);
    }, MAX_MS);

  await inParallel(upTo(NODES), (node) => send("POST", "/api/v1/nodes", nodeObject(node)));
  await inParallel(upTo(NAMESPACES), async (space) => {
    const name = podOf(space, "", "", {}).metadata.namespace;
    await send("POST", "/api/v1/namespaces", { metadata: { name } });
    await send("POST", `/api/v1/namespaces/${name}/serviceaccounts`, { metadata: { name: "default" } });
  });
  const first = startController();
  await isLeased(NODES - 1);
  await first.stop();
  // Only now, since a controller that finds a pool makes no default one.
  const spec = { ipv4: { cidrs: [FIXED] }, static: [FIXED] };
  const pool = { apiVersion: "podwire.io/v1alpha1", kind: "AddressPool", metadata: { name: "fixed" }, spec };
  await send("POST", `${API}/addresspools`, pool);
  await inParallel(upTo(PODS), (pod) => addPod(podOf(pod % NAMESPACES, `pod-${pod}`, nameOfNode(pod % NODES), {})));

  let [nodes, claims] = [NODES, 0];
  const [toLease, toGrant, peaks] = [[], [], []] as number[][];

  /** Makes a pod that asks for a static address, and gives the wait for that address. */
  async function claim(): Promise<() => Promise<unknown>> {
    const address = FIXED.nth(++claims);
    const pod = podOf(0, `static-${claims}`, nameOfNode(0), {});
    await addPod({ ...pod, metadata: { ...pod.metadata, annotations: { "podwire.io/ip": address } } });
    return () => eventually(() => send("GET", `${API}/addressblocks/${blockName(Prefix.of(address))}`), MAX_MS);
  }

  /** A node and a pod have come while no controller ran. Gives the time until the pod has its address. */
  async function podwire(): Promise<number> {
    await send("POST", "/api/v1/nodes", nodeObject(nodes++));
    const isGranted = await claim();
    const controller = startController();
    const [leased, granted] = await Promise.all([timed(() => isLeased(nodes - 1)), timed(isGranted)]);
    toLease.push(leased);
    for (const _ of upTo(5)) toGrant.push(await timed(await claim()));
    peaks.push(memoryOf(controller.pid, "VmHWM") / 1e6);
    await controller.stop();
    return granted / 1000;
  }

  async function bare(): Promise<number> {
    let token = "";
    const ms = await timed(async () => {
      do {
        const page = await send("GET", `/api/v1/pods?limit=500&continue=${token}`);
        token = page.toString("latin1", 0, 1000).match(/"continue":"(.*?)"/)?.[1] ?? "";
      } while (token);
    });
    return ms / 1000;
  }

  const { podwire: ours, bare: theirs } = await interleave(ROUNDS, { podwire, bare }, { warmUp: 0 });
  printHeading("A controller that starts among 5,000 nodes and 150,000 pods");
  printFigure("Until a new node has a block", { value: median(toLease) / 1000, unit: "s" });
  printRatio("Until a pod has its static address", { ours, theirs, peer: "bare client's listing", unit: "s" });
  printFigure("Each later static address", { value: median(toGrant) / 1000, unit: "s" });
  printFigure("Peak resident memory", { value: Math.max(...peaks), unit: "MB" });
});
