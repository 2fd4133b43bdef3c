// A node with 100 pods under 1,000 policies in a cluster of 10,000 pods, beside a node that enforces none.
import { setTimeout as pause } from "node:timers/promises";
import { PODS } from "../../controller/api/index.ts";
import { memoryOf } from "../support/usage.ts";
import { startCluster } from "./policy/cluster.ts";
import { firstPackets, tapOf } from "./policy/first-packets.ts";
import { trafficBetween } from "./policy/traffic.ts";
import { NAMESPACES, PORT } from "./policy/workload.ts";
import { benchmark, interleave, median, quantile, timed } from "./run/measure.ts";
import { printFigure, printHeading, printRatio } from "./run/report.ts";

const ROUNDS = 1000;
const CHANGES = 20;

await benchmark(async (scope) => {
  const { store, guarded, plain, startPod } = await startCluster(scope);
  for (let space = 1; space < NAMESPACES; space++) await startPod(guarded, space, "local");
  const [server, client] = [await startPod(guarded, 0, "server"), await startPod(guarded, 0, "client")];
  const [farServer, farClient] = [await startPod(plain, 0, "far-server"), await startPod(plain, 0, "far-client")];

  const untilPackets = firstPackets(
    await tapOf(farClient),
    farClient.addresses[0],
    await tapOf(server),
    server.addresses[0],
  );
  await untilPackets(true);
  const delays: number[] = [];
  for (let change = 0; change < CHANGES; change++) {
    const admitted = change % 2 === 1;
    const object = await store.get(PODS, farClient.ref);
    if (!object?.metadata.labels) throw new Error("the far client is gone");
    object.metadata.labels.app = admitted ? "app-0" : "retired";
    await pause(1000);
    delays.push(await timed(() => store.replace(PODS, object).then(() => untilPackets(admitted))));
  }
  // As kube-proxy's transactions do, this makes the agent read its table back.
  await guarded.namespace.run(["nft", "add table inet bench"]);
  await pause(5000);

  const [ours, theirs] = [
    trafficBetween(client, server, server.addresses[0], PORT),
    trafficBetween(farClient, farServer, farServer.addresses[0], PORT),
  ];
  async function compare(measure: string, unit: string, sample: (traffic: typeof ours) => number): Promise<void> {
    const samples = await interleave(
      ROUNDS,
      { ours: () => sample(ours), theirs: () => sample(theirs) },
      { warmUp: 100 },
    );
    printRatio(measure, { ...samples, peer: "no policy", unit, atLeast: 0.9 });
  }
  printHeading("1,000 policies that all select pods of this node; traffic between two of its pods, checked both ways");
  await compare("TCP throughput, 32 KiB writes", "Mbit/s", (traffic) => traffic.throughput(32_768));
  await compare("TCP throughput, 1,000-byte writes", "Mbit/s", (traffic) => traffic.throughput(1000));
  await compare("New connections", "per s", (traffic) => traffic.connections());
  printFigure("From a remote pod's label to enforcement, median", { value: median(delays), unit: "ms" });
  printFigure("The same, slowest", { value: quantile(delays, 1), unit: "ms" });
  printFigure("Agent, peak resident", { value: memoryOf(guarded.agent().pid, "VmHWM") / 1e6, unit: "MB", atMost: 200 });
});
