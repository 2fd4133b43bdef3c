// What the flow log costs: under a flood of denied packets, and for the connections that policy allows.
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { releasedBuild } from "../kube/upgrade/builds.ts";
import { startLab } from "../lab/cluster/lab.ts";
import { app, putPolicy, startPod } from "../lab/policy/objects.ts";
import type { AgentHost } from "../support/agent.ts";
import { eventually, probe } from "../support/index.ts";
import { busyMs, memoryOf } from "../support/usage.ts";
import { trafficBetween } from "./policy/traffic.ts";
import { benchmark, interleave, median, timed } from "./run/measure.ts";
import { printFigure, printHeading, printRatio } from "./run/report.ts";

const PACKETS_PER_SECOND = 52_000;
const PORT = 8080;
const WARM_UP_S = 40;
const FLOOD_S = 60;
const DROPPED = 'podwire_policy_dropped_packets_total{direction="ingress",reason="denied"}';

await benchmark(async (scope) => {
  const lab = await startLab(scope);
  const [node, older] = [await lab.addNode("measured"), await lab.addNode("older")];
  older.useExecutable((await releasedBuild()).executable);
  await Promise.all([node.startAgent(), older.startAgent()]);

  async function startPods(host: AgentHost) {
    const [server, client, stranger] = await Promise.all(
      ["server", "client", "stranger"].map((name) => startPod(lab.store, host, host.name, name)),
    );
    const peer = (name: string) => [{ podSelector: app(name) }];
    await putPolicy(lab.store, host.name, "in", { podSelector: app("server"), ingress: [{ from: peer("client") }] });
    await putPolicy(lab.store, host.name, "out", { podSelector: app("client"), egress: [{ to: peer("server") }] });
    const isDenied = () =>
      probe(stranger, "tcp", server.addresses[0], { timeoutMs: 300 }).then(
        () => false,
        () => true,
      );
    await eventually(isDenied);
    await eventually(() => probe(client, "tcp", server.addresses[0]));
    return { server, stranger, traffic: trafficBetween(client, server, server.addresses[0], PORT) };
  }
  const [ours, theirs] = [await startPods(node), await startPods(older)];

  printHeading("Two pods of one node under policies both ways, and a third that the policy denies");
  const beside = await interleave(
    2000,
    { ours: ours.traffic.connections, theirs: theirs.traffic.connections },
    { warmUp: 200 },
  );
  printRatio("New connections", { ...beside, peer: "the first release", unit: "per s", atLeast: 0.97 });

  // A scan from many addresses is the worst case: no pair's limit holds it back, and each packet is a new flow.
  const script = join(import.meta.dirname, "flows/flood.ts");
  const target = ours.server.addresses[0];
  await lab.router.ip(`route add ${target} via ${node.addresses[0]}`);
  await lab.router.ip("route add local 198.51.100.0/24 dev lo");
  const flood = lab.router.start([process.execPath, ...process.execArgv, script, target, String(PACKETS_PER_SECOND)]);
  const { pid } = node.agent();
  await pause(WARM_UP_S * 1000);
  const [busyBefore, droppedBefore] = [busyMs(pid), (await node.metric(DROPPED)) ?? 0];
  const memory: number[] = [];
  const ms = await timed(async () => {
    for (let second = 0; second < FLOOD_S; second++) {
      memory.push(memoryOf(pid, "RssAnon") / 2 ** 20);
      await pause(1000);
    }
  });
  const [busy, dropped] = [busyMs(pid) - busyBefore, ((await node.metric(DROPPED)) ?? 0) - droppedBefore];
  printFigure("Denied packets", { value: (1000 * dropped) / ms, unit: "per s", atLeast: 50_000 });
  printFigure("The agent meanwhile: processor", { value: (100 * busy) / ms, unit: "% of a core", atMost: 10 });
  const [early, late] = [memory.slice(0, FLOOD_S / 3), memory.slice(-FLOOD_S / 3)];
  printRatio("Its private memory, last third", {
    ours: late,
    theirs: early,
    peer: "first third",
    unit: "MiB",
    atMost: 1.05,
  });

  async function connectionsWhile(signal: NodeJS.Signals): Promise<number> {
    process.kill(flood.pid, signal);
    await pause(20);
    return median(Array.from({ length: 20 }, ours.traffic.connections));
  }
  const rates = await interleave(300, {
    ours: () => connectionsWhile("SIGCONT"),
    theirs: () => connectionsWhile("SIGSTOP"),
  });
  process.kill(flood.pid, "SIGCONT");
  printRatio("New connections during the flood", {
    ...rates,
    peer: "with the flood paused",
    unit: "per s",
    atLeast: 0.97,
  });
});
