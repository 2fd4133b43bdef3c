import { readFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { isSea } from "node:sea";
import { untilStopped } from "../../runtime/stop-signal.ts";
import { report } from "../output/index.ts";
import { Cluster } from "./cluster.ts";
import type { DemoOptions } from "./command.ts";
import { startEcho } from "./echo.ts";
import { initPid, runIsolated } from "./isolation.ts";
import { buildNetwork, pathOf } from "./network.ts";
import { addPod, type Pod, removePod } from "./pods.ts";
import { ECHO_PORT, measure } from "./reachability.ts";
import { describe, exploring, type Report } from "./report.ts";
import { DEMO_TOOLS, extendPath, requireTools } from "./tools.ts";

const PODS: Record<string, string[]> = { "node-a": ["pod-a1", "pod-a2"], "node-b": ["pod-b1"], "node-c": ["pod-c1"] };

/** Gives the exit code. */
export async function runDemo(options: DemoOptions, signal: AbortSignal): Promise<number> {
  if (!isSea())
    throw new Error("the demo installs the running executable as the plugin; run npm start, which builds it");
  extendPath();
  requireTools(DEMO_TOOLS);
  const { keep, output, isolated } = options;
  if (!isolated) {
    return runIsolated(
      [process.execPath, "demo", "--isolated", `--output=${output}`, ...(keep ? ["--keep"] : [])],
      signal,
    );
  }
  const pid = initPid(tmpdir());
  if (!pid) throw new Error("--isolated is for the demo's own use; leave it out");
  return demonstrate(options, pid, signal);
}

/** Nothing is undone on failure: it all ends with the namespaces. */
async function demonstrate({ keep, output }: DemoOptions, pid: number, signal: AbortSignal): Promise<number> {
  const say = (...lines: string[]): void => (output === "table" ? console.log : console.error)(lines.join("\n"));
  say("Starting a controller and three agents in private namespaces; node-c is behind a router.");
  const cluster = new Cluster(tmpdir(), await buildNetwork());
  await cluster.ready(signal);

  const placements = cluster.nodes.flatMap((node) => (PODS[node.name] ?? []).map((name) => ({ node, name })));
  const pods: Pod[] = [];
  for (const { node, name } of placements) {
    pods.push(await addPod(node, name));
    await startEcho(pathOf(name), ECHO_PORT);
  }
  const reachability = await measure(pods, signal);
  const found: Report = {
    ok: reachability.every(({ probes }) => probes.every(({ ok }) => ok)),
    nodes: await Promise.all(
      cluster.nodes.map(async ({ name, addresses }) => ({ name, addresses, blocks: await cluster.blocksOf(name) })),
    ),
    pods,
    reachability,
  };
  await report({ output }, found, () => describe(found));

  if (keep) {
    const inUserNamespace = !readFileSync("/proc/self/uid_map", "utf8").includes("4294967295");
    say(...exploring(pid, inUserNamespace, cluster, pods));
    await untilStopped(signal);
  }
  for (const { node, name } of placements) await removePod(node, name);
  await cluster.stop();
  return found.ok ? 0 : 1;
}
