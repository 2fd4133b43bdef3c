// ADD and DEL on a node that tracks many connections, beside the same node with none.
import { dirname } from "node:path";
import { startLab } from "../lab/cluster/lab.ts";
import { fillConntrack } from "../lab/plugin/tracked.ts";
import { PODWIRE } from "../support/plugin.ts";
import { add, newPod, type Site } from "./plugin/runtime.ts";
import { agentNode, DUAL_STACK, standalone } from "./plugin/sites.ts";
import { benchmark } from "./run/measure.ts";
import { printHeading, printRatio } from "./run/report.ts";

const CONNECTIONS = 200_000;
const PHASES = 3;
const ROUNDS = 12;

type Samples = Record<"ADD" | "DEL", number[]>;

/** All namespaces share one hash table, so the two cases take turns on one node and cannot run side by side. */
async function compare(title: string, site: Site): Promise<void> {
  const pod = await newPod(site);
  async function sample(into: Samples): Promise<void> {
    for (let round = 0; round < ROUNDS; round++) {
      const added = await add(site, pod);
      into.ADD.push(added.ms);
      into.DEL.push((await added.del()).ms);
    }
  }
  const idle: Samples = { ADD: [], DEL: [] };
  const busy: Samples = { ADD: [], DEL: [] };
  for (let phase = 0; phase < PHASES; phase++) {
    await sample(idle);
    await fillConntrack(site.host, CONNECTIONS);
    await sample(busy);
    await site.host.run(["conntrack", "--flush"]);
  }
  for (const verb of ["ADD", "DEL"] as const) {
    printRatio(`${verb}, ${title}`, { ours: busy[verb], theirs: idle[verb], peer: "none", unit: "ms", atMost: 2 });
  }
}

printHeading(`One dual-stack call with ${CONNECTIONS.toLocaleString("en")} tracked connections`);
await benchmark(async (scope) => compare("no agent", await standalone(scope, dirname(PODWIRE), DUAL_STACK)));
await benchmark(async (scope) => compare("with the agent", await agentNode(await startLab(scope), "a")));
