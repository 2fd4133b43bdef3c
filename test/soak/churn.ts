// Plays the runtimes: pods come and go, and some calls are killed or never made.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { Namespace } from "../support/namespace.ts";
import { Scope } from "../support/scope.ts";
import { findDuplicates } from "./checks.ts";
import type { SoakCluster, SoakNode } from "./cluster.ts";
import { Dice } from "./dice.ts";
import type { Tally } from "./tally.ts";

const WORKERS = 3;
const MAX_PODS = 70;
const STEPS_PER_WAVE = 400;
const TRY_AGAIN_LATER = 11;

interface Pod {
  name: string;
  node: SoakNode;
  namespace: Namespace;
  scope: Scope;
  runtimeConfig: object;
}

/** Runs until `signal` aborts, then removes every pod that it made. */
export async function churn(cluster: SoakCluster, seed: number, tally: Tally, signal: AbortSignal): Promise<void> {
  const wrappers = cluster.scope.tempDir();
  /** Every pod whose namespace exists, and those of them that no call is at work on. */
  const all = new Set<Pod>();
  const idle = new Set<Pod>();
  let steps = 0;
  let usualMs = 100;
  cluster.scope.defer(() => Promise.all([...all].map(({ scope }) => scope.close())));

  async function call(verb: string, pod: Pod, dice?: Dice) {
    const { name, node, namespace, runtimeConfig } = pod;
    if (!dice?.chance(0.1)) return node.call(verb, namespace, name, { runtimeConfig });
    // Most of a call is Node starting, so the kill is aimed at its end.
    const seconds = ((usualMs * dice.between(0.5, 1)) / 1000).toFixed(4);
    const executable = join(wrappers, `${name}-${verb}`);
    const script = `#!/bin/sh\nexec timeout -s KILL ${seconds} ${node.binDir}/podwire\n`;
    writeFileSync(executable, script, { mode: 0o755 });
    const outcome = await node.call(verb, namespace, name, { runtimeConfig, executable });
    if (outcome.exitCode !== undefined && outcome.exitCode !== 137) return outcome;
    tally.count(`${verb} killed`);
    return undefined;
  }

  async function add(dice: Dice, node: SoakNode, number: number): Promise<void> {
    const scope = new Scope();
    const portMappings = [{ hostPort: 10_000 + (number % 20_000), containerPort: 80, protocol: "tcp" }];
    const bandwidth = { egressRate: 1e9, egressBurst: 1e7 };
    const runtimeConfig = dice.chance(0.2) ? { portMappings, bandwidth } : {};
    const pod = { name: `pod-${number}`, node, namespace: await Namespace.create(scope, "pod"), scope, runtimeConfig };
    all.add(pod);
    const began = performance.now();
    const outcome = await call("ADD", pod, dice);
    const living = [...cluster.nodes.map(({ anchor }) => anchor), ...[...all].map(({ namespace }) => namespace)];
    tally.duplicates.push(...findDuplicates(living));
    if (outcome?.exitCode === 0) {
      usualMs += (Math.min(performance.now() - began, 2 * usualMs) - usualMs) / 10;
      tally.count("ADD");
      return void idle.add(pod);
    }
    if (outcome?.output?.code === TRY_AGAIN_LATER) tally.count("ADD told to try again");
    else if (/ENOSPC|no space/i.test(outcome?.stdout ?? "")) tally.count("ADD refused on a full disk");
    else if (outcome) tally.failures.push(`ADD on ${node.name}: ${outcome.stdout}${outcome.stderr}`);
    await remove(dice, pod);
  }

  async function remove(dice: Dice, pod: Pod): Promise<void> {
    idle.delete(pod);
    if (dice.chance(0.05)) {
      tally.count("DEL never sent");
    } else {
      const outcome = (await call("DEL", pod, dice)) ?? (await call("DEL", pod));
      if (outcome?.exitCode === 0) tally.count("DEL");
      else tally.failures.push(`DEL on ${pod.node.name}: ${outcome?.stdout}${outcome?.stderr}`);
    }
    all.delete(pod);
    await pod.scope.close();
  }

  async function work(dice: Dice): Promise<void> {
    while (!signal.aborted) {
      // Each wave of pods lands mostly on one node, which must take over the blocks of the last.
      const wave = steps++ / STEPS_PER_WAVE;
      const busy = cluster.nodes[Math.floor(wave) % cluster.nodes.length];
      const isShort = idle.size < MAX_PODS * Math.sin(Math.PI * (wave % 1));
      if (isShort || idle.size === 0) await add(dice, dice.chance(0.6) ? busy : dice.pick(cluster.nodes), steps);
      else await remove(dice, dice.pick([...idle]));
      await pause(dice.between(0, 400));
    }
    for (const pod of idle) await remove(dice, pod);
  }

  await Promise.all(Array.from({ length: WORKERS }, (_, index) => work(new Dice(seed, `worker ${index}`))));
}
