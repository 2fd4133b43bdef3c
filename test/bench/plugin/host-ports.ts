import { setTimeout as pause } from "node:timers/promises";
import { startLab } from "../../lab/cluster/lab.ts";
import type { Namespace } from "../../support/namespace.ts";
import type { Scope } from "../../support/scope.ts";
import { ECHO_PORT, echoServer, probe } from "../../support/traffic.ts";
import { interleave } from "../run/measure.ts";
import { printHeading, printRatio } from "../run/report.ts";
import type { Programs } from "./programs.ts";
import { add, newPod, type Site, timeProgram } from "./runtime.ts";
import { agentNode, referenceNode } from "./sites.ts";

type Node = Site & { addresses: string[] };

const ROUNDS = 80;
const FULL = 250;
const TIMEOUT_MS = 10_000;
/** For the agent and the kernel to finish with one sample before the next is taken. */
const REST_MS = 100;

/** A pod's port and limits, as containerd sends them. */
const wishes = (HostPort: number) => ({
  portMappings: [{ HostPort, ContainerPort: ECHO_PORT, Protocol: "tcp", HostIP: "" }],
  bandwidth: { IngressRate: 1e8, IngressBurst: 2 ** 32 - 1, EgressRate: 1e8, EgressBurst: 2 ** 32 - 1 },
});

export async function compareHostPorts(scope: Scope, programs: Programs): Promise<void> {
  const lab = await startLab(scope);
  const ours = await agentNode(lab, "ours");
  const chain = await referenceNode(lab, "chain", programs.reference);
  const contestants = {
    ours: await cycle(ours, lab.router),
    chain: await cycle(chain, lab.router),
    empty: async () => ({ ms: (await timeProgram(ours.host, `${programs.ours}/empty`)).ms, answered: Number.NaN }),
  };
  async function measure(where: string): Promise<void> {
    const samples = await interleave(ROUNDS, contestants);
    const of = (key: "ms" | "answered", peer: "empty" | "chain") => ({
      ours: samples.ours.map((sample) => sample[key]),
      theirs: samples[peer].map((sample) => sample[key]),
      unit: "ms",
    });
    printRatio(`ADD, ${where}`, { ...of("ms", "empty"), peer: "empty executable", atMost: 1.45 });
    printRatio(`Until the hostPort answers, ${where}`, { ...of("answered", "chain"), peer: "the chain", atMost: 1 });
  }

  printHeading(
    "Dual-stack with a hostPort and bandwidth limits; the chain is bridge, host-local, portmap and bandwidth",
  );
  await measure("empty node");
  await Promise.all([fill(ours), fill(chain)]);
  await measure(`${FULL} such pods`);
}

async function cycle(node: Node, client: Namespace) {
  const pod = await newPod(node);
  await echoServer(pod);
  return async () => {
    const { ms, endedAt, del } = await add(node, pod, wishes(8080));
    await untilAnswered(client, node.addresses[0], 8080);
    const answered = ms + performance.timeOrigin + performance.now() - endedAt;
    await pause(REST_MS);
    await del();
    await pause(REST_MS);
    return { ms, answered };
  };
}

/** Until its rule is there, the port refuses at once. */
async function untilAnswered(client: Namespace, address: string, port: number): Promise<void> {
  for (const deadline = performance.now() + TIMEOUT_MS; ; await pause(1)) {
    try {
      await probe(client, "tcp", address, { port, timeoutMs: 50 });
      return;
    } catch (error) {
      if (performance.now() > deadline) throw error;
    }
  }
}

/** Leaves room for the pod that is measured. */
async function fill(node: Node): Promise<void> {
  for (let pods = 1; pods < FULL; pods++) await add(node, await newPod(node), wishes(10_000 + pods));
}
