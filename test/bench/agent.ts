// What an agent costs as its cluster grows. The cluster is dual-stack, and every peer is behind the tunnel.
import { setTimeout as pause } from "node:timers/promises";
import { busyMs, memoryOf } from "../support/usage.ts";
import { startCluster } from "./agent/cluster.ts";
import { firstSync } from "./agent/first-sync.ts";
import { benchmark, interleave, timed } from "./run/measure.ts";
import { printFigure, printHeading, printRatio } from "./run/report.ts";

const LARGE = 5000;
const JOINS = 25;
const SETTLING_MS = 15_000;
/** Two rounds of the agent's timers. */
const IDLE_MS = 60_000;

await benchmark(async (scope) => {
  printHeading("An agent among dual-stack peers, all behind the tunnel");
  const { agent, batch } = await firstSync(scope, LARGE);
  printRatio("First sync of 5,000 peers", {
    ours: agent,
    theirs: batch,
    peer: "ip -batch and bridge -batch",
    unit: "ms",
    atMost: 2,
  });

  const [small, large] = [await startCluster(scope), await startCluster(scope)];
  await small.growTo(50);
  await large.growTo(LARGE);
  let pid = 0;
  const startMs = await timed(async () => ({ pid } = await large.restartAgent()));
  printFigure("Restart at 5,000 nodes, until it serves pods", { value: startMs, unit: "ms" });
  await small.restartAgent();
  const joins = await interleave(JOINS, { small: small.join, large: large.join }, { warmUp: 3 });
  printRatio("One more node, at 5,000", {
    ours: joins.large,
    theirs: joins.small,
    peer: "the same at 50",
    unit: "ms",
    atMost: 2,
  });

  await small.growTo(100);
  const idle = await small.restartAgent();
  for (let pod = 0; pod < 10; pod++) await small.node.addPod(`pod-${pod}`);
  await pause(SETTLING_MS);
  const before = busyMs(idle.pid);
  const samples: number[][] = [];
  const idleMs = await timed(async () => {
    for (let waited = 0; waited < IDLE_MS; waited += 1000) {
      samples.push([memoryOf(idle.pid, "RssAnon"), memoryOf(idle.pid, "VmRSS"), memoryOf(pid, "VmRSS")]);
      await pause(1000);
    }
  });
  const most = (column: number) => Math.max(...samples.map((sample) => sample[column]));
  const share = (100 * (busyMs(idle.pid) - before)) / idleMs;
  if (/"reason":"P(ath|eer)/.test(idle.log())) throw new Error(`the agent's echoes were not answered:\n${idle.log()}`);
  printFigure("Idle at 100 nodes: processor", { value: share, unit: "% of a core", atMost: 1 });
  printFigure("Idle at 100 nodes: private memory, most in a minute", {
    value: most(0) / 2 ** 20,
    unit: "MiB",
    atMost: 50,
  });
  printFigure("Idle at 100 nodes: resident, with the executable's pages", { value: most(1) / 2 ** 20, unit: "MiB" });
  printFigure("At 5,000 nodes: resident, most in a minute", { value: most(2) / 1e6, unit: "MB", atMost: 150 });
  printFigure("At 5,000 nodes: resident, most since its start", {
    value: memoryOf(pid, "VmHWM") / 1e6,
    unit: "MB",
    atMost: 150,
  });
});
