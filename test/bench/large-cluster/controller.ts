// The controller follows every pod, to find those that ask for an address. A bare client lists the same pods beside it.
import { Prefix } from "@podwire/shared/ip";
import { blockName } from "../../../controller/api/block.ts";
import { httpGet } from "../../support/agent.ts";
import { eventually } from "../../support/eventually.ts";
import { memoryOf } from "../../support/usage.ts";
import { nameOfNode, nodeObject } from "../controller/node-object.ts";
import { podOf } from "../policy/workload.ts";
import { interleave, median, timed } from "../run/measure.ts";
import { printFigure, printHeading, printRatio } from "../run/report.ts";
import { API, type LargeCluster, MAX_MS, NODES, upTo } from "./cluster.ts";

const ROUNDS = 3;
const FIXED = Prefix.parse("10.249.0.0/24");
const PORT = 9278;

export async function measureController({ plane, send, read, addPod, startController, isLeased }: LargeCluster) {
  const spec = { ipv4: { cidrs: [FIXED] }, static: [FIXED] };
  await send("POST", `${API}/addresspools`, {
    apiVersion: "podwire.io/v1alpha1",
    kind: "AddressPool",
    metadata: { name: "fixed" },
    spec,
  });
  let [nodes, claims] = [NODES, 0];
  const [toLease, toGrant, toList, peaks] = [[], [], [], []] as number[][];

  /** Makes a pod that asks for a static address, and gives the wait for the uid of that address's block. */
  async function claim(): Promise<() => Promise<string>> {
    const address = FIXED.nth(++claims);
    const pod = podOf(0, `static-${claims}`, nameOfNode(0), {});
    await addPod({ ...pod, metadata: { ...pod.metadata, annotations: { "podwire.io/ip": address } } });
    const path = `${API}/addressblocks/${blockName(Prefix.of(address))}`;
    return () => eventually(async () => (await read(path)).metadata.uid, MAX_MS);
  }

  /** A node and a pod have come while no controller ran. Gives the time until the pod has its address. */
  async function podwire(): Promise<number> {
    await send("POST", "/api/v1/nodes", nodeObject(nodes++));
    const isGranted = await claim();
    const controller = startController(`--listen=127.0.0.1:${PORT}`);
    const started = performance.now();
    const [leased, granted] = await Promise.all([timed(() => isLeased(nameOfNode(nodes - 1))), timed(isGranted)]);
    toLease.push(leased);
    // This pod is newer than the list of all pods, whose end must not take its address back.
    const isKept = await claim();
    const uid = await isKept();
    await eventually(async () => (await httpGet(plane.namespace, PORT, "/readyz")).status === 200, MAX_MS);
    toList.push(performance.now() - started);
    for (const _ of upTo(5)) toGrant.push(await timed(await claim()));
    if ((await isKept()) !== uid) throw new Error("an address was taken back when the pods had been listed");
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
  printHeading("A controller that starts among 5,000 nodes and 150,000 running pods");
  printFigure("Until a new node has a block", { value: median(toLease) / 1000, unit: "s" });
  printFigure("Until a pod has its static address, slowest", { value: Math.max(...ours), unit: "s", atMost: 10 });
  printRatio("Until it has listed every pod", {
    ours: toList.map((ms) => ms / 1000),
    theirs,
    peer: "bare client's listing",
    unit: "s",
  });
  printFigure("Each later static address", { value: median(toGrant) / 1000, unit: "s" });
  printFigure("Peak resident memory", { value: Math.max(...peaks), unit: "MB" });
}
