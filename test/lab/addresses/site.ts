import { readFileSync } from "node:fs";
import type { AgentHost, PodOptions } from "../../support/agent.ts";
import { eventually, Namespace, type Scope } from "../../support/index.ts";
import { startLab } from "../cluster/lab.ts";
import { operate } from "./operator.ts";

/** A lab, and the means to operate it. */
export async function startSite(scope: Scope, controller: string, agent = "") {
  const words = (flags: string) => flags.split(" ").filter(Boolean);
  const lab = await startLab(scope, { controller: words(controller), agent: words(agent) });
  return { ...lab, ...operate(lab.store) };
}

/** The error object of an ADD that must fail. */
export async function refusal(node: AgentHost, name: string, options?: PodOptions) {
  const pod = await Namespace.create(node.namespace.scope, name);
  const { exitCode, output } = await node.call("ADD", pod, name, options);
  if (exitCode === 0) throw new Error(`${name} got ${JSON.stringify(output.ips)}`);
  return output;
}

export const addPods = (node: AgentHost, count: number) =>
  Promise.all(Array.from({ length: count }, (_, index) => node.addPod(`pod-${index}`)));

/** Tries again, as a kubelet does. */
export const addPodSoon = (node: AgentHost, name: string, options?: PodOptions) =>
  eventually(() => node.addPod(name, options), 45_000);

export const ipamOf = async (node: AgentHost) => JSON.parse((await node.ask("/v1/ipam")).body);

export const metricOf = async (node: AgentHost, name: string) =>
  Number((await node.ask("/metrics")).body.match(new RegExp(`^podwire_${name} (.*)`, "m"))[1]);

/** Where a node sends a range: to a gateway, to a device, into a "blackhole", or nowhere. */
export async function routeOf(node: AgentHost, range: string) {
  const [route] = await node.namespace.ipJson(`${range.includes(":") ? "-6" : "-4"} route show ${range}`);
  return route && (route.type === "blackhole" ? route.type : (route.gateway ?? route.dev));
}

/** The directory of a node's address store. */
export const storeOf = ({ stateDir }: AgentHost) =>
  `${stateDir}/v1/podwire/${readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim()}`;
