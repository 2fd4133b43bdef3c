// What one namespace's heavy policies cost the rest of its node. Each of its pods has a policy of 150 ipBlock rules,
// every one with an `except` and a port of its own. They come while another namespace changes its policy again and again.
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { startControlPlane } from "../kube/harness/control-plane.ts";
import { MANIFESTS } from "../kube/harness/podwire.ts";
import { app, policy } from "../lab/policy/objects.ts";
import { agentHost } from "../support/agent.ts";
import { PODWIRE } from "../support/plugin.ts";
import type { Scope } from "../support/scope.ts";
import { memoryOf } from "../support/usage.ts";
import { bareClient } from "./controller/bare-client.ts";
import { firstPackets, tapOf } from "./policy/first-packets.ts";
import { namespaceName, podOf } from "./policy/workload.ts";
import { benchmark, timed } from "./run/measure.ts";
import { printFigure, printHeading } from "./run/report.ts";

const RULES = 150;
const [TENANT, NEIGHBOUR] = [0, 1];
const WATCHED_MS = 15_000;

const upTo = (length: number) => Array.from({ length }, (_, index) => index);
const policiesOf = (space: number) => `/apis/networking.k8s.io/v1/namespaces/${namespaceName(space)}/networkpolicies`;

function heavyPolicy(pod: number) {
  const ingress = upTo(RULES).map((rule) => ({
    from: [{ ipBlock: { cidr: "172.16.0.0/12", except: [`172.17.${pod}.${rule}/32`] } }],
    ports: [{ port: 1000 + rule }],
  }));
  return policy(namespaceName(TENANT), `pod-${pod}`, { podSelector: app(`pod-${pod}`), ingress });
}

async function measure(scope: Scope, pods: number): Promise<void> {
  const plane = await startControlPlane(scope);
  const send = bareClient(plane);
  await plane.kubectl(["apply", "-f", join(MANIFESTS, "crds")]);
  const env = { KUBECONFIG: plane.kubeconfig };
  plane.namespace.start([PODWIRE, "controller", "--cluster-cidr=10.244.0.0/16"], { env });
  const node = agentHost(scope, await plane.addBareNode("shared"), [], env);
  await node.startAgent();
  for (const name of [TENANT, NEIGHBOUR].map(namespaceName)) {
    await send("POST", "/api/v1/namespaces", { metadata: { name } });
    await send("POST", `/api/v1/namespaces/${name}/serviceaccounts`, { metadata: { name: "default" } });
  }
  async function startPod(space: number, name: string) {
    await send("POST", `/api/v1/namespaces/${namespaceName(space)}/pods`, podOf(space, name, node.name, { app: name }));
    return Object.assign(await node.addPod(name, { namespace: namespaceName(space) }), { node });
  }
  const [client, server] = [await startPod(NEIGHBOUR, "client"), await startPod(NEIGHBOUR, "server")];
  for (const pod of upTo(pods)) await startPod(TENANT, `pod-${pod}`);
  const untilPackets = firstPackets(await tapOf(client), client.addresses[0], await tapOf(server), server.addresses[0]);
  await send("POST", policiesOf(NEIGHBOUR), policy(namespaceName(NEIGHBOUR), "server", { podSelector: app("server") }));
  await untilPackets(false);

  let until = Infinity;
  const [answers, delays] = [[], []] as number[][];
  async function askHealth(): Promise<void> {
    for (; performance.now() < until; await pause(20)) answers.push(await timed(() => node.ask("/healthz")));
  }
  async function changeNeighbour(): Promise<void> {
    for (let admits = true; performance.now() < until; admits = !admits) {
      const spec = { ingress: admits ? [{ from: [{ podSelector: app("client") }] }] : null };
      delays.push(
        await timed(() => send("PATCH", `${policiesOf(NEIGHBOUR)}/server`, { spec }).then(() => untilPackets(admits))),
      );
      await pause(100);
    }
  }
  async function addPolicies(): Promise<void> {
    for (const pod of upTo(pods)) await send("POST", policiesOf(TENANT), heavyPolicy(pod));
    until = performance.now() + WATCHED_MS;
  }
  await Promise.all([askHealth(), changeNeighbour(), addPolicies()]);
  const isolated = async () =>
    (await node.namespace.run(["nft", "list map inet podwire-policy ingress_links"])).match(/_isolated/g).length;
  if ((await isolated()) !== pods + 1)
    throw new Error("the tenant's policies were not in force within the time that was watched");

  const outcome = node.agent().log().includes("PoliciesTooLarge") ? "past its budget" : "served";
  printHeading(`A tenant with ${pods} pods, which is ${outcome}`);
  printFigure("/healthz, slowest answer", { value: Math.max(...answers), unit: "ms", atMost: 500 });
  printFigure(`Another namespace's change, slowest of ${delays.length}`, {
    value: Math.max(...delays),
    unit: "ms",
    atMost: 1000,
  });
  printFigure("Agent, peak resident", { value: memoryOf(node.agent().pid, "VmHWM") / 1e6, unit: "MB", atMost: 200 });
}

for (const pods of [14, 140]) await benchmark((scope) => measure(scope, pods));
