import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { unless } from "@podwire/shared/system/libc";
import type { SoakCluster, SoakNode } from "./cluster.ts";

export interface Target {
  cluster: SoakCluster;
  node: SoakNode;
  /** The index of a controller. */
  replica: number;
}

export interface Fault {
  name: string;
  /** Whether it is in the packets' way. No other fault may cost a packet. */
  cutsTraffic?: true;
  /** Gives what ends it. */
  inject(target: Target): Promise<() => unknown>;
}

export const KILL_AGENT: Fault = {
  name: "agent killed",
  async inject({ node }) {
    await node.agent().stop("SIGKILL");
    return () => node.launchAgent();
  },
};

export const KILL_CONTROLLER: Fault = {
  name: "controller killed",
  async inject({ cluster, replica }) {
    await cluster.controllers[replica].stop("SIGKILL");
    return () => cluster.controllers.splice(replica, 1, cluster.startController());
  },
};

export const FAULTS: Fault[] = [
  KILL_AGENT,
  KILL_CONTROLLER,
  {
    name: "controller frozen",
    async inject({ cluster, replica }) {
      const { pid } = cluster.controllers[replica];
      process.kill(pid, "SIGSTOP");
      return () => process.kill(pid, "SIGCONT");
    },
  },
  {
    name: "API server killed",
    async inject({ cluster: { plane } }) {
      await plane.killApiServer();
      return plane.startApiServer;
    },
  },
  {
    name: "node cut off from the API",
    async inject({ cluster: { plane }, node }) {
      const rule = (verb: string) => plane.namespace.ip(`route ${verb} blackhole ${node.addresses[0]}`);
      await rule("add");
      return () => rule("delete");
    },
  },
  {
    name: "disk full",
    async inject({ node }) {
      const filler = join(node.stateDir, "filler");
      unless(["ENOSPC"], () => writeFileSync(filler, Buffer.alloc(2 ** 24)));
      return () => rmSync(filler);
    },
  },
  {
    name: "node partitioned",
    cutsTraffic: true,
    async inject({ cluster: { plane }, node }) {
      const [{ link_index: index }] = await node.namespace.ipJson("link show eth0");
      const { ifname } = (await plane.namespace.ipJson("link")).find(({ ifindex }) => ifindex === index);
      await plane.namespace.ip(`link set ${ifname} nomaster`);
      return () => plane.namespace.ip(`link set ${ifname} master lan`);
    },
  },
  {
    name: "rules and routes flushed",
    cutsTraffic: true,
    async inject({ node: { namespace } }) {
      await namespace.run(["nft", "flush", "ruleset"]);
      await namespace.attempt(["ip", "route", "flush", "root", "10.244.0.0/24"]);
      return () => {};
    },
  },
  {
    name: "Node deleted",
    cutsTraffic: true,
    async inject({ cluster: { plane }, node: { name } }) {
      const { apiVersion, kind, status } = await plane.get("node", name);
      await plane.kubectl(["delete", "node", name]);
      const input = JSON.stringify({ apiVersion, kind, metadata: { name }, status: { addresses: status.addresses } });
      return () => plane.kubectl(["create", "-f", "-"], { input });
    },
  },
];
