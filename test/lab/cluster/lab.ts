import { join } from "node:path";
import { withLock } from "@podwire/shared/system/lock";
import type { Question } from "../../../controller/cli/demo/echo.ts";
import { openStore } from "../../../controller/runtime/open-store.ts";
import { type AgentHost, type AgentPod, agentHost, type PodOptions } from "../../support/agent.ts";
import { eventually } from "../../support/eventually.ts";
import { actAsSwitch, bridge, veth } from "../../support/links.ts";
import { Namespace } from "../../support/namespace.ts";
import { PODWIRE } from "../../support/plugin.ts";
import type { Daemon } from "../../support/process.ts";
import type { Scope } from "../../support/scope.ts";
import { echoServer, probe } from "../../support/traffic.ts";

export interface LabOptions {
  /** The controller's flags, after a dual-stack --cluster-cidr. */
  controller?: string[];
  /** Every agent's flags. */
  agent?: string[];
}

export type Lab = Awaited<ReturnType<typeof startLab>>;

/**
 * A controller on a directory store, and a router with two links on which nodes can be started. `outside` is a host
 * beyond the router; neither has a route to any pod.
 */
export async function startLab(scope: Scope, options: LabOptions = {}) {
  const storeSpec = `dir:${join(scope.tempDir(), "store")}`;
  const store = await openStore(storeSpec, {});
  const router = await Namespace.create(scope, "router");
  router.sysctl("ipv4/ip_forward", 1);
  router.sysctl("ipv6/conf/all/forwarding", 1);
  actAsSwitch(router);
  const on = (subnet: number, host: number) => [`192.168.${subnet}.${host}`, `fd00:${subnet}::${host}`];
  const end = (namespace: Namespace, name: string, subnet: number, host: number) => {
    const addresses = on(subnet, host).map((address, family) => `${address}/${family ? 64 : 24}`);
    return { namespace, name, addresses, gateways: host === 1 ? [] : on(subnet, 1) };
  };
  const links = [await bridge(end(router, "br1", 1, 1)), await bridge(end(router, "br2", 2, 1))];
  const outside = { namespace: await Namespace.create(scope, "outside"), addresses: on(9, 2) };
  await veth(end(router, "out", 9, 1), end(outside.namespace, "eth0", 9, 2));

  const flags = [`--store=${storeSpec}`, "--listen=127.0.0.1:9278", ...(options.controller ?? [])];
  if (!flags.some((flag) => flag.startsWith("--cluster-cidr")))
    flags.push("--cluster-cidr=10.244.0.0/16,fd00:10:244::/56");
  const startController = () => router.start([PODWIRE, "controller", ...flags]);
  let hosts = 10;

  /** A node whose agent has not started. Nodes on different links (1 or 2) reach each other through the router. */
  async function addNode(name: string, { link = 1, flags = [] as string[], env = {} } = {}): Promise<AgentHost> {
    const namespace = await Namespace.create(scope, name);
    const number = ++hosts;
    await links[link - 1].attach(end(namespace, "eth0", link, number));
    const addresses = on(link, number);
    const own = [`--store=${storeSpec}`, ...(options.agent ?? []), ...flags];
    return agentHost(scope, { name, namespace, addresses }, own, env);
  }

  return {
    scope,
    store,
    storeSpec,
    router,
    outside,
    controller: startController(),
    startController,
    addNode,
    /** Stops a daemon with SIGSTOP, at a moment when it does not hold the store's lock, which would stop all others. */
    freeze: ({ pid }: Daemon) => withLock(storeSpec.slice("dir:".length), () => process.kill(pid, "SIGSTOP")),
    /** Gives a node that has lost its eth0 a new one, with the same addresses. */
    replug({ namespace, addresses }: AgentHost): Promise<void> {
      const [, , link, number] = addresses[0].split(".").map(Number);
      return links[link - 1].attach(end(namespace, "eth0", link, number));
    },
    /** A node that is ready for pods. */
    async startNode(...args: Parameters<typeof addNode>): Promise<AgentHost> {
      const node = await addNode(...args);
      await node.startAgent();
      return node;
    },
  };
}

/** Three nodes with a pod each, and an echo server everywhere. a and b share a link, and c is beyond the router. */
export async function startThree(scope: Scope, options: LabOptions = {}) {
  const lab = await startLab(scope, options);
  const nodes = await Promise.all([lab.startNode("a"), lab.startNode("b"), lab.startNode("c", { link: 2 })]);
  const pods = await Promise.all(nodes.map((node) => addEchoPod(node, `on-${node.name}`)));
  for (const { namespace } of [...nodes, lab.outside]) await echoServer(namespace);
  await allReach(pods);
  return { ...lab, nodes, pods };
}

export type Three = Awaited<ReturnType<typeof startThree>>;

export async function addEchoPod(node: AgentHost, name: string, options?: PodOptions): Promise<AgentPod> {
  const pod = await node.addPod(name, options);
  await echoServer(pod);
  return pod;
}

/** Waits until `from` reaches an echo server, which must see the address `as`. */
export async function reaches(from: Namespace, to: string, as: string, question: Partial<Question> = {}) {
  const { protocol = "tcp" } = question;
  await eventually(async () => {
    const seen = await probe(from, protocol, to, { timeoutMs: 500, ...question });
    if (seen !== as) throw new Error(`${to} saw ${seen}, and not ${as}`);
  }, 40_000);
}

/** Waits until each pod reaches every other, in each family, with its own address. */
export async function allReach(pods: AgentPod[], question?: Partial<Question>): Promise<void> {
  for (const from of pods) {
    for (const to of pods.filter((pod) => pod !== from)) {
      for (const [family, own] of from.addresses.entries()) await reaches(from, to.addresses[family], own, question);
    }
  }
}

/** The link by which a node sends to an address. */
export async function deviceTo(node: AgentHost, address: string): Promise<string> {
  return (await node.namespace.ipJson(`route get ${address}`))[0].dev;
}

/** In each line that the agent logs when it changes the kernel. */
export const KERNEL_CHANGED = '"changes":';

export async function logs(node: AgentHost, pattern: RegExp): Promise<void> {
  await eventually(() => pattern.test(node.agent().log()), 40_000).catch(() => {
    throw new Error(`the agent of ${node.name} did not log ${pattern}:\n${node.agent().log()}`);
  });
}
