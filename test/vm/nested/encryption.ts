// A lab whose nodes encrypt, and the ways to send along every path and to look at the wire.
import { NETWORKS, NODES, POOLS } from "../../../controller/api/index.ts";
import { addEchoPod, type Lab, reaches } from "../../lab/cluster/lab.ts";
import { addressesOn } from "../../lab/networks/inspect.ts";
import { networkObject } from "../../lab/networks/lab.ts";
import type { AgentHost, AgentPod } from "../../support/agent.ts";
import { captureSwitch, seenIn } from "../../support/capture.ts";
import {
  addTable,
  attempt,
  ECHO_PORT,
  echoServer,
  eventually,
  type Namespace,
  PODWIRE,
  type Scope,
  sendUdp,
} from "../../support/index.ts";

export const ENCRYPT = "--encryption=wireguard";
export const PORT = 28_792;
export const HOST_PORT = 8007;
export const SERVICE = ["10.96.0.7", "fd00:10:96::7"];
export const PAYLOAD = "x".repeat(64);
export const ASK = { size: PAYLOAD.length, timeoutMs: 3000 };

/** `extra` is the pod's address on the Network, if the lab has one. */
export type Member = AgentHost & { pod: AgentPod; extra: string[] };

/** Gives a node that is ready an echo server, and a pod with one behind a hostPort. */
export async function populate(node: AgentHost, { network = false } = {}): Promise<Member> {
  await echoServer(node.namespace);
  const portMappings = ["tcp", "udp"].map((protocol) => ({ hostPort: HOST_PORT, containerPort: ECHO_PORT, protocol }));
  const annotations = network ? { "podwire.io/networks": "blue" } : undefined;
  // A runtime tries again, should a slow agent outlast the plugin's timeout.
  const pod = await eventually(
    () => addEchoPod(node, `on-${node.name}`, { annotations, runtimeConfig: { portMappings } }),
    60_000,
  );
  return { ...node, pod, extra: network ? await addressesOn(pod, "net1") : [] };
}

export async function addNetwork({ store }: Lab, type: "routed" | "bridged"): Promise<void> {
  await store.create(NETWORKS, networkObject("blue", { type, pool: { ipv4: "172.30.0.0/16" } }));
  await eventually(async () => (await store.get(NETWORKS, { name: "blue" })).status.conditions[0].status === "True");
}

/** Has `from` translate SERVICE to the pod of `to`, and masquerade the host's connections, as kube-proxy does. */
export function addService(scope: Scope, from: Member, to: Member): Promise<string> {
  const rules = ["ip", "ip6"]
    .map((ip, v) => `${ip} daddr ${SERVICE[v]} dnat ${ip} to ${to.pod.addresses[v]}`)
    .join("; ");
  return addTable(
    scope,
    from.namespace,
    `chain in { type nat hook prerouting priority dstnat; ${rules}; }
    chain out { type nat hook output priority -100; ${rules}; }
    chain masq { type nat hook postrouting priority srcnat; ct status dnat fib saddr type local masquerade; }`,
  );
}

/** Each path from one node to another, as a name, a sender, addresses and a port. `from` must have `addService`. */
export function pathsBetween(from: Member, to: Member): [string, Namespace, string[], number][] {
  return [
    ["pod to pod", from.pod, to.pod.addresses, ECHO_PORT],
    ["node to pod", from.namespace, to.pod.addresses, ECHO_PORT],
    ["pod to node", from.pod, to.addresses, ECHO_PORT],
    ["pod to hostPort", from.pod, to.addresses, HOST_PORT],
    ["pod to Service", from.pod, SERVICE, ECHO_PORT],
    ["node to Service", from.namespace, SERVICE, ECHO_PORT],
    ["Network", from.pod, to.extra, ECHO_PORT],
  ];
}

/** Sends along each path, and waits for no answer. The kernel may refuse to send. */
export async function sendAlong(paths: ReturnType<typeof pathsBetween>): Promise<void> {
  for (const [, sender, addresses, port] of paths) {
    for (const address of addresses) await sendUdp(sender, address, port, PAYLOAD).catch(() => {});
  }
}

/** Each call gives the pods' addresses, and "payload", that have shown on the switch since the last. */
export async function watchWire(scope: Scope, { router }: Lab, members: Member[], more: string[] = []) {
  const capture = await captureSwitch(scope, router);
  const addresses = [...members.flatMap(({ pod, extra }) => [...pod.addresses, ...extra]), ...more];
  return () => seenIn(capture(), addresses, [PORT]);
}

export async function podsTalk(from: Member, to: Member): Promise<void> {
  for (const [v, address] of to.pod.addresses.entries()) await reaches(from.pod, address, from.pod.addresses[v], ASK);
}

/** Waits until the controller requires encryption, and each node's guards are up. */
export async function becomesRequired({ store }: Lab, nodes: AgentHost[]): Promise<void> {
  await eventually(async () => (await store.get(POOLS, { name: "default" })).status.encrypted === true, 60_000);
  for (const { namespace } of nodes)
    await eventually(() => namespace.run(["nft", "list chain inet podwire departing"]));
}

export const annotate = ({ store }: Lab, { name }: AgentHost, annotations: Record<string, string | null>) =>
  store.patch(NODES, { name }, { annotations });

export const reportOf = async ({ store }: Lab, { name }: AgentHost) =>
  JSON.parse((await store.get(NODES, { name })).metadata.annotations["podwire.io/report"]);

export const podwire = ({ storeSpec }: Lab, ...words: string[]) => attempt([PODWIRE, ...words, `--store=${storeSpec}`]);

export const statusOf = async (lab: Lab) => JSON.parse((await podwire(lab, "status", "-o", "json")).stdout);

export const wg = ({ namespace }: AgentHost, field: string) => namespace.run(["wg", "show", "pw-wg", field]);
