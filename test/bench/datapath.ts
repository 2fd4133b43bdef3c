// What podwire's rules cost a packet, beside the same path with none, and beside flannel's layout.
import { readFileSync } from "node:fs";
import { run } from "../support/process.ts";
import { byHand, flannel, type Pod, podwire } from "./datapath/layouts.ts";
import { requestRate, throughput } from "./datapath/traffic.ts";
import { benchmark, interleave } from "./run/measure.ts";
import { printHeading, printRatio } from "./run/report.ts";

const PATHS = { local: "same node", direct: "direct", vxlan: "VXLAN" } as const;
const MEASURES = [
  { title: "TCP throughput", unit: "Gbit/s", rounds: 60, prepare: throughput },
  { title: "Request rate", unit: "/s", rounds: 200, prepare: requestRate },
];

await benchmark(async (scope) => {
  const [ours, bare, theirs] = [await podwire(scope), await byHand(scope), await flannel(scope)];
  const tracked = await byHand(scope, { nat: true });
  const routed = await byHand(scope, { nat: true, routing: true });
  // On one processor every cycle of the path counts, and none hides behind the waking of another.
  const [, cpu] = /Cpus_allowed_list:\s*(\d+)/.exec(readFileSync("/proc/self/status", "utf8")) ?? [];
  await run(["taskset", "--pid", "--cpu-list", cpu, String(process.pid)]);

  printHeading("Pod to pod over IPv4, with both ends and all between on one processor");
  for (const { title, unit, rounds, prepare } of MEASURES) {
    const contestants: Record<string, () => number | Promise<number>> = {};
    for (const [name, { client, ...servers }] of Object.entries({ ours, bare, tracked, routed, theirs })) {
      for (const [path, server] of Object.entries<Pod>(servers)) {
        contestants[`${name} ${path}`] = await prepare(client, server);
      }
    }
    const samples = await interleave(rounds, contestants);
    const compare = (path: keyof typeof PATHS, other: string, peer: string, atLeast?: number) =>
      printRatio(`${title}, ${PATHS[path]}`, {
        ours: samples[`ours ${path}`],
        theirs: samples[`${other} ${path}`],
        peer,
        unit,
        atLeast,
      });
    for (const path of ["local", "direct", "vxlan"] as const) {
      compare(path, "bare", "wired by hand, no rules", 0.95);
      compare(path, "tracked", "the same with one NAT rule");
      compare(path, "routed", "the same with one routing rule too");
    }
    compare("vxlan", "theirs", "flannel's layout", 1);
  }
});
