// What podwire asks of the API server: requests as it counts them, and bytes as they reach an agent.
import { setTimeout as pause } from "node:timers/promises";
import { startControlPlane } from "../kube/harness/control-plane.ts";
import { MANIFESTS } from "../kube/harness/podwire.ts";
import { agentHost } from "../support/agent.ts";
import { eventually } from "../support/eventually.ts";
import { countArrivals } from "../support/firewall.ts";
import { PODWIRE } from "../support/plugin.ts";
import { bareClient } from "./controller/bare-client.ts";
import { benchmark } from "./run/measure.ts";
import { printFigure, printHeading } from "./run/report.ts";

const JOINS = 4;
const PODS = 20;
/** Long enough for a node's usage to be reported, and then its pool's. */
const QUIET_MS = 20_000;
const IDLE_MS = 90_000;
/** Long enough for every watch to be renewed. */
const RENEWALS_MS = 225_000;
/** Of what podwire uses, all but Leases, which the API server writes for itself too. */
const RESOURCES =
  /^(nodes|pods|namespaces|events|customresourcedefinitions|networkpolicies|networks|bgppeers|address(pools|blocks))$/;

await benchmark(async (scope) => {
  const plane = await startControlPlane(scope, { dualStack: true });
  const send = bareClient(plane);
  await plane.kubectl(["apply", "-k", MANIFESTS]);
  await eventually(() => plane.kubectl(["get", "addressblocks,addresspools,networks"]));
  const env = { KUBECONFIG: await plane.serviceAccountKubeconfig("podwire-controller") };
  plane.namespace.start([PODWIRE, "controller", "--cluster-cidr=10.244.0.0/16,fd00:10:244::/56"], { env });

  async function join(name: string) {
    const host = await plane.addBareNode(name);
    const KUBECONFIG = await plane.serviceAccountKubeconfig("podwire-agent", { node: name });
    const node = agentHost(scope, host, [], { KUBECONFIG });
    await node.startAgent();
    return node;
  }

  /** A metric's sums by "VERB resource". */
  async function tally(metric: string): Promise<Map<string, number>> {
    const sums = new Map<string, number>();
    const lines = String(await send("GET", "/metrics")).matchAll(new RegExp(`^${metric}{(.*)} (.*)`, "gm"));
    for (const [, labels, value] of lines) {
      const [verb, resource] = ["verb", "resource"].map((key) => labels.match(new RegExp(`\\b${key}="(.*?)"`))[1]);
      const key = `${verb} ${resource}`;
      if (RESOURCES.test(resource)) sums.set(key, (sums.get(key) ?? 0) + Number(value));
    }
    return sums;
  }

  async function growthOf(metric: string, action: () => Promise<unknown>): Promise<[string, number][]> {
    const before = await tally(metric);
    await action();
    const after = [...(await tally(metric))];
    return after.map(([key, sum]) => [key, sum - (before.get(key) ?? 0)]).filter(([, growth]) => growth > 0);
  }

  const bystander = await join("bystander");
  // The link also carries the other agents' probes.
  const heard = await countArrivals(scope, bystander.namespace, `tcp sport ${new URL(plane.server).port}`, "bytes");
  let idleBytesPerMs = 0;

  /** Prints the cost of one of the `count` things that `action` does, beyond that of standing by. */
  async function cost(what: string, count: number, action: () => Promise<unknown>): Promise<void> {
    const [bytes, started] = [await heard(), performance.now()];
    const requests = await growthOf("apiserver_request_total", () => action().then(() => pause(QUIET_MS)));
    const extra = (await heard()) - bytes - idleBytesPerMs * (performance.now() - started);
    for (const [request, growth] of requests.filter(([key]) => !key.startsWith("WATCH"))) {
      printFigure(`${what}: ${request}`, { value: growth / count, unit: "requests" });
    }
    printFigure(`${what}: sent to each other agent`, { value: extra / count / 1000, unit: "kB" });
  }

  printHeading("Load on the API server, dual-stack, with no NetworkPolicy and no Network");
  await pause(QUIET_MS);
  const quiet = await heard();
  await pause(IDLE_MS);
  idleBytesPerMs = ((await heard()) - quiet) / IDLE_MS;
  printFigure("Sent to an idle agent", { value: idleBytesPerMs * 1000, unit: "B/s" });

  const nodes = [];
  const watches = await growthOf("apiserver_longrunning_requests", () =>
    // The benchmark itself makes the one "POST nodes".
    cost("A node joins", JOINS, async () => {
      for (let index = 0; index < JOINS; index++) nodes.push(await join(`node-${index}`));
    }),
  );
  for (const [watch, growth] of watches) printFigure(`An agent: ${watch}`, { value: growth / JOINS, unit: "open" });

  // The API server counts a watch when it ends, and its own and the controller's are among these.
  const requests = await growthOf("apiserver_request_total", () => pause(RENEWALS_MS));
  const each = requests.reduce((sum, [, growth]) => sum + growth, 0) / (JOINS + 1) / (RENEWALS_MS / 1000);
  printFigure("Idle agents, scaled to 5,000", { value: 5000 * each, unit: "requests/s", atMost: 325 });

  await cost("A pod starts alone", 1, () => nodes[0].addPod("alone"));
  await cost(`A pod starts among ${PODS} on its node`, PODS, () =>
    Promise.all(Array.from({ length: PODS }, (_, index) => nodes[1].addPod(`pod-${index}`))),
  );

  const sizeOf = async (path: string) => (await send("GET", `/apis/podwire.io/v1alpha1/${path}`)).length;
  printFigure("An AddressBlock", { value: await sizeOf("addressblocks/10-244-1-0-24"), unit: "B" });
  printFigure("An AddressPool", { value: await sizeOf("addresspools/default"), unit: "B" });
  const { annotations } = (await plane.get("node", "node-1")).metadata;
  printFigure("The annotations of a Node", { value: JSON.stringify(annotations).length, unit: "B" });
});
