import { join } from "node:path";
import { openStore } from "../../../controller/store/open.ts";
import { type AgentHost, agentHost } from "../../support/agent.ts";
import { bridge, veth } from "../../support/links.ts";
import { Namespace } from "../../support/namespace.ts";
import { PODWIRE } from "../../support/plugin.ts";
import type { Scope } from "../../support/scope.ts";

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
  async function addNode(name: string, { link = 1, flags = [] as string[] } = {}): Promise<AgentHost> {
    const namespace = await Namespace.create(scope, name);
    const number = ++hosts;
    await links[link - 1].attach(end(namespace, "eth0", link, number));
    const addresses = on(link, number);
    const own = [`--store=${storeSpec}`, ...(options.agent ?? []), ...flags];
    return agentHost(scope, { name, namespace, addresses }, own);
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
    /** A node that is ready for pods. */
    async startNode(...args: Parameters<typeof addNode>): Promise<AgentHost> {
      const node = await addNode(...args);
      await node.startAgent();
      return node;
    },
  };
}
