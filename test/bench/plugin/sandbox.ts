import { readdirSync } from "node:fs";
import { setTimeout as pause } from "node:timers/promises";
import { startContainerd } from "../../kube/runtimes/containerd.ts";
import type { Sandbox } from "../../kube/runtimes/cri.ts";
import { startLab } from "../../lab/cluster/lab.ts";
import type { Scope } from "../../support/scope.ts";
import { interleave } from "../run/measure.ts";
import { printHeading, printRatio } from "../run/report.ts";
import type { Programs } from "./programs.ts";
import type { Site } from "./runtime.ts";
import { agentNode, referenceNode } from "./sites.ts";

const ROUNDS = 60;
/** For the agent and the kernel to finish with one sample before the next is taken. */
const REST_MS = 50;
const PLAIN: Sandbox = { name: "plain" };
const SERVING: Sandbox = {
  name: "serving",
  port: { host: 8080, container: 80 },
  annotations: { "kubernetes.io/ingress-bandwidth": "100M", "kubernetes.io/egress-bandwidth": "100M" },
};

export async function compareSandboxes(scope: Scope, programs: Programs): Promise<void> {
  const lab = await startLab(scope);
  const loopback = { loopback: `${programs.reference}/loopback` };
  const [ours, bare, chain] = await Promise.all([
    runtimeOn(await agentNode(lab, "ours"), loopback),
    runtimeOn(await agentNode(lab, "bare")),
    runtimeOn(await referenceNode(lab, "chain", programs.reference)),
  ]);
  const samples = await interleave(ROUNDS, {
    ours: () => ours(PLAIN),
    bare: () => bare(PLAIN),
    chain: () => chain(PLAIN),
    oursServing: () => ours(SERVING),
    chainServing: () => chain(SERVING),
  });
  const beside = { theirs: samples.chain, peer: "the chain", unit: "ms" };
  printHeading("RunPodSandbox through containerd, dual-stack");
  printRatio("A plain pod", { ...beside, ours: samples.ours });
  printRatio("A plain pod, with podwire as loopback too", { ...beside, ours: samples.bare });
  const serving = { ours: samples.oursServing, theirs: samples.chainServing };
  printRatio("With a hostPort and bandwidth limits", { ...beside, ...serving, atMost: 1.1 });
}

async function runtimeOn({ host, conflist, binDir }: Site, others: Record<string, string> = {}) {
  const own = Object.fromEntries(readdirSync(binDir).map((name) => [name, `${binDir}/${name}`]));
  const { cri } = await startContainerd(host, { conflist, plugins: { ...own, ...others } });
  return async (sandbox: Sandbox): Promise<number> => {
    const start = performance.now();
    const id = await cri.run(sandbox);
    const ms = performance.now() - start;
    await cri.remove(id);
    await pause(REST_MS);
    return ms;
  };
}
