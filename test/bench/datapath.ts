// Traffic with the fast path on and off, beside the real flanneld, a path with no rules, and the last release.
import { readFileSync } from "node:fs";
import { startSite } from "../kube/migrate/site.ts";
import { releasedBuild } from "../kube/upgrade/builds.ts";
import { run } from "../support/process.ts";
import { byHand, flannel, podwire } from "./datapath/layouts.ts";
import { PORTS, type Pod, requestRate, throughput } from "./datapath/traffic.ts";
import { trafficBetween } from "./policy/traffic.ts";
import { benchmark, interleave } from "./run/measure.ts";
import { printHeading, printRatio } from "./run/report.ts";

const PATHS = { local: "same node", direct: "direct", vxlan: "VXLAN", service: "VXLAN through a Service" };
const NAMES = { on: "on", off: "off", flannel: "flanneld", bare: "no rules", released: "the last release" };
const MEASURES = [
  { title: "Throughput", unit: "Gbit/s", rounds: 40, prepare: throughput, overFlannel: 1.05 },
  { title: "Requests", unit: "/s", rounds: 200, prepare: requestRate, overFlannel: 1.25 },
];

type Prepare = (client: Pod, server: Pod) => Promise<() => number | Promise<number>>;

await benchmark(async (scope) => {
  const site = await startSite(scope, { backend: { Type: "vxlan" }, rules: "iptables" });
  const layouts = {
    flannel: await flannel(site),
    on: await podwire(site, 245, { fastPath: true }),
    off: await podwire(site, 246),
    released: await podwire(site, 247, { executable: (await releasedBuild()).executable }),
    bare: await byHand(scope),
  };
  // On one processor every cycle of the path counts, and none hides behind the waking of another.
  const [, cpu] = /Cpus_allowed_list:\s*(\d+)/.exec(readFileSync("/proc/self/status", "utf8")) ?? [];
  await run(["taskset", "--pid", "--cpu-list", cpu, String(process.pid)]);

  /** Measures every path of these layouts, and gives a way to print the ratio of two. */
  async function measure(title: string, unit: string, rounds: number, prepare: Prepare, names = Object.keys(layouts)) {
    const contestants = {};
    for (const name of names) {
      const { client, ...servers } = layouts[name];
      for (const [path, server] of Object.entries<Pod>(servers))
        contestants[`${name} ${path}`] = await prepare(client, server);
    }
    const samples = await interleave<string>(rounds, contestants);
    return (name: keyof typeof NAMES, other: keyof typeof NAMES, atLeast?: number) => {
      for (const [path, label] of Object.entries(PATHS)) {
        const [ours, theirs] = [samples[`${name} ${path}`], samples[`${other} ${path}`]];
        if (theirs)
          printRatio(`${title}, ${label}, ${NAMES[name]}`, { ours, theirs, peer: NAMES[other], unit, atLeast });
      }
    };
  }

  printHeading("Pod to pod over IPv4 beside kube-proxy, with both ends and all between on one processor");
  for (const { title, unit, rounds, prepare, overFlannel } of MEASURES) {
    const compare = await measure(title, unit, rounds, prepare);
    compare("on", "flannel", overFlannel);
    compare("on", "bare", 1);
    compare("off", "flannel");
    compare("off", "released", 1);
  }
  const connecting =
    (kind: "exchanges" | "connections"): Prepare =>
    async (client, { namespace, address }) =>
      trafficBetween(client.namespace, namespace, address, PORTS[kind])[kind];
  (await measure("New connections, each with a request", "/s", 1500, connecting("exchanges"), ["on", "off"]))(
    "on",
    "off",
    0.95,
  );
  (await measure("New connections with no data", "/s", 1500, connecting("connections"), ["on", "off"]))("on", "off");
});
