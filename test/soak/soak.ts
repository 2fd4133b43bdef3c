import { setTimeout as pause } from "node:timers/promises";
import { eventually } from "../support/eventually.ts";
import type { Scope } from "../support/scope.ts";
import { startFlow } from "../support/traffic.ts";
import { findLeaks, probeAll } from "./checks.ts";
import { churn } from "./churn.ts";
import { type SoakCluster, startSoakCluster } from "./cluster.ts";
import { Dice } from "./dice.ts";
import { FAULTS, type Fault, KILL_AGENT, KILL_CONTROLLER, type Target } from "./faults.ts";
import { FEATURE_FLAGS, startFeatures } from "./features.ts";
import { MemoryLog } from "./memory.ts";
import { Tally } from "./tally.ts";

const HEAL_MS = 90_000;

export interface Soak {
  seed: number;
  /** It goes on until each fault has been injected as often as every other. */
  seconds: number;
  /** With the fast path, the flow log and BGP. */
  withFeatures?: boolean;
  onFault?(name: string): void;
  signal?: AbortSignal;
}

/** Injects one fault after another, while pods come and go and traffic flows. */
export async function soak(scope: Scope, { seed, seconds, withFeatures, onFault, signal }: Soak) {
  const cluster = await startSoakCluster(scope, withFeatures ? FEATURE_FLAGS : []);
  const findIdle = withFeatures ? await startFeatures(cluster) : undefined;
  await eventually(() => probeAll(cluster), HEAL_MS);
  const [tally, memory, dice] = [new Tally(), new MemoryLog(), new Dice(seed, "faults")];
  const lasting = await startRing(cluster, Math.max(100, seconds / 10));
  const done = new AbortController();
  const began = performance.now();
  const progress = () => (performance.now() - began) / (seconds * 1000);

  async function injectAll(): Promise<void> {
    while (progress() < 1) {
      for (const fault of dice.shuffled(FAULTS)) {
        for (const end of [signal, done.signal]) end?.throwIfAborted();
        // Memory shows a trend only in a process that lives long.
        if (fault === KILL_CONTROLLER && progress() > 0.5 && tally.of(fault.name) > 0) continue;
        const node = dice.pick(cluster.nodes.slice(fault === KILL_AGENT ? 1 : 0));
        onFault?.(fault.name);
        await endure(fault, { cluster, node, replica: dice.pick([0, 1]) }, dice.between(1000, 6000), tally);
        memory.sample(cluster);
      }
    }
  }

  const parts = [injectAll(), churn(cluster, seed, tally, done.signal)].map((part) => part.finally(() => done.abort()));
  await Promise.allSettled(parts);
  await Promise.all(parts.toReversed());
  for (const flow of lasting) if ((await flow.stop()).broken) tally.failures.push("a lasting connection broke");
  await eventually(async () => (await findLeaks(cluster)).length === 0, HEAL_MS).catch(() => {});
  tally.leaks.push(...(await findLeaks(cluster)));
  tally.failures.push(...((await findIdle?.()) ?? []));
  return { tally, memory };
}

async function endure(fault: Fault, target: Target, holdMs: number, tally: Tally): Promise<void> {
  const { cluster, node } = target;
  const flows = fault.cutsTraffic ? [] : await startRing(cluster, 10);
  const end = await fault.inject(target);
  await pause(holdMs).finally(end);
  await node.ready();
  await eventually(() => probeAll(cluster), HEAL_MS).catch((cause) => {
    throw new Error(
      `traffic did not return after "${fault.name}" on ${node.name}:\n${node.agent().log().slice(-3000)}`,
      { cause },
    );
  });
  tally.count(fault.name);
  tally.count("faults");
  for (const { sent, lost, broken } of await Promise.all(flows.map((flow) => flow.stop()))) {
    tally.count("datagrams sent during control-plane faults", sent);
    if (lost || broken) tally.failures.push(`${fault.name} (${node.name}): ${lost} lost, ${broken} broken`);
  }
}

/** TCP and UDP from each anchor to the next, in alternating families. */
function startRing({ nodes }: SoakCluster, intervalMs: number) {
  return Promise.all(
    nodes.map(({ anchor }, index) => {
      return startFlow(anchor, nodes[(index + 1) % nodes.length].anchor.addresses[index % 2], { intervalMs });
    }),
  );
}
