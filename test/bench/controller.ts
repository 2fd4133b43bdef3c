// How long the controller takes, from its start, to lease every node of a new cluster, beside a bare client that
// makes the same writes: an AddressBlock and an annotation for each node.
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { Prefix } from "@podwire/shared/ip";
import { blockName } from "../../controller/api/block.ts";
import { startControlPlane } from "../kube/harness/control-plane.ts";
import { eventually } from "../support/eventually.ts";
import { PODWIRE } from "../support/plugin.ts";
import { memoryOf } from "../support/usage.ts";
import { bareClient, inParallel } from "./controller/bare-client.ts";
import { addressOfNode, nameOfNode, nodeObject } from "./controller/node-object.ts";
import { benchmark, interleave, median, timed } from "./run/measure.ts";
import { printFigure, printHeading, printRatio } from "./run/report.ts";

const POOL = Prefix.parse("10.128.0.0/11");
const BLOCKS = "/apis/podwire.io/v1alpha1/addressblocks";
const ANNOTATION = "podwire.io/pod-cidrs";
const MAX_MS = 600_000;

await benchmark(async (scope) => {
  const plane = await startControlPlane(scope);
  await plane.kubectl(["apply", "-f", join(import.meta.dirname, "../../manifests/crds")]);
  const send = bareClient(plane);
  const read = async (path: string) => JSON.parse(await send("GET", path));
  await eventually(() => send("GET", BLOCKS));
  let nodes: number[] = [];
  let leased = false;
  let peakMb = 0;

  const annotate = (node: number, value: Prefix | null) =>
    send("PATCH", `/api/v1/nodes/${nameOfNode(node)}/status`, { metadata: { annotations: { [ANNOTATION]: value } } });

  async function startAfresh(): Promise<void> {
    if (leased) await Promise.all([send("DELETE", BLOCKS), inParallel(nodes, (node) => annotate(node, null))]);
    leased = true;
  }

  async function bare(): Promise<number> {
    await startAfresh();
    return timed(async () => {
      await inParallel(nodes, (node) => {
        const cidr = POOL.subnet(24, node);
        const peer = { addresses: [`${addressOfNode(node)}/32`] };
        const since = new Date();
        const spec = {
          cidr,
          pool: "default",
          masquerade: true,
          node: nameOfNode(node),
          peer,
          phase: "Reserved",
          since,
        };
        const metadata = { name: blockName(cidr) };
        return send("POST", BLOCKS, { apiVersion: "podwire.io/v1alpha1", kind: "AddressBlock", metadata, spec });
      });
      await inParallel(nodes, (node) => annotate(node, POOL.subnet(24, node)));
    });
  }

  async function podwire(): Promise<number> {
    await startAfresh();
    const started = performance.now();
    const controller = plane.namespace.start([PODWIRE, "controller", `--cluster-cidr=${POOL}`], {
      env: { KUBECONFIG: plane.kubeconfig },
    });
    // Nodes are served in the order of their names. A watch would load the API server for one contestant only.
    const last = `/api/v1/nodes/${nameOfNode(nodes.length - 1)}`;
    while (!(await read(last)).metadata.annotations?.[ANNOTATION]) {
      if (performance.now() - started > MAX_MS) throw new Error(controller.log().slice(-2000));
      await pause(50);
    }
    const ms = performance.now() - started;
    peakMb = Math.max(peakMb, memoryOf(controller.pid, "VmHWM") / 1e6);
    await controller.stop();
    await eventually(checkLeases);
    return ms;
  }

  async function checkLeases(): Promise<void> {
    const blocks = (await read(BLOCKS)).items;
    const holders = new Map(blocks.map(({ spec }) => [spec.cidr, spec.node]));
    const { items } = await read("/api/v1/nodes");
    const served = items.filter(({ metadata }) => holders.get(metadata.annotations?.[ANNOTATION]) === metadata.name);
    if (served.length === nodes.length && blocks.length === nodes.length) return;
    throw new Error(`${served.length} of ${nodes.length} nodes were leased, with ${blocks.length} blocks`);
  }

  /** Gives the median times of the controller and of the bare client. */
  async function contest(size: number, rounds: number, target = {}): Promise<number[]> {
    const all = Array.from({ length: size }, (_, node) => node);
    await inParallel(all.slice(nodes.length), (node) => send("POST", "/api/v1/nodes", nodeObject(node)));
    nodes = all;
    const samples = await interleave(rounds, { podwire, bare }, { warmUp: 0 });
    const [ours, theirs] = [samples.podwire, samples.bare].map((times) => times.map((ms) => ms / 1000));
    const measure = `${size.toLocaleString("en")} nodes, ${rounds} rounds`;
    printRatio(measure, { ours, theirs, peer: "bare client", unit: "s", ...target });
    return [ours, theirs].map(median);
  }

  printHeading("Leasing every node of a new cluster, on a real kube-apiserver");
  const few = await contest(500, 3);
  const many = await contest(5000, 3, { atMost: 2 });
  const [ours, theirs] = few.map((time, contestant) => [(100 * time) / many[contestant]]);
  printRatio("500 nodes, as a share of the time for 5,000", { ours, theirs, peer: "bare client", unit: "%" });
  printFigure("Peak resident memory", { value: peakMb, unit: "MB", atMost: 250 });
});
