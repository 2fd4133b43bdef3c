import { expect } from "vitest";
import type { AgentHost, AgentPod } from "../../support/agent.ts";
import { echoServer, eventually, type Scope } from "../../support/index.ts";
import { addEchoPod, deviceTo, type Lab } from "../cluster/lab.ts";

export type Member = AgentHost & { pod: AgentPod };

/** Starts a node's agent, with an echo server on the node and in a pod. */
export async function join(node: AgentHost, ...flags: string[]): Promise<Member> {
  await node.startAgent(...flags);
  await echoServer(node.namespace);
  return { ...node, pod: await addEchoPod(node, `on-${node.name}`) };
}

/** Nodes on one link, under strict reverse-path filtering. */
export function joinAll(lab: Lab, ...names: string[]): Promise<Member[]> {
  return Promise.all(
    names.map(async (name) => {
      const node = await lab.addNode(name);
      node.namespace.sysctl("ipv4/conf/all/rp_filter", 1);
      return join(node);
    }),
  );
}

/** The links by which two nodes send to each other's pods, in each family. */
export async function devicesBetween(a: Member, b: Member): Promise<string[]> {
  const ways = [a, b].flatMap((from, i) => [b, a][i].pod.addresses.map((to) => deviceTo(from, to)));
  return [...new Set(await Promise.all(ways))];
}

export const comesToUse = (device: string, a: Member, b: Member) =>
  eventually(async () => expect(await devicesBetween(a, b)).toEqual([device]), 90_000);

export const macOf = async ({ namespace }: AgentHost): Promise<string> =>
  (await namespace.ipJson("link show eth0"))[0].address;

/** What `ip monitor` says of routes to blocks, from now on. */
export async function watchBlockRoutes(scope: Scope, { namespace }: AgentHost) {
  const monitor = namespace.start(["ip", "monitor", "route"]);
  scope.defer(() => monitor.stop());
  await eventually(async () => {
    await namespace.ip("route add blackhole 198.51.100.0/24", "route delete blackhole 198.51.100.0/24");
    return monitor.log().includes("198.51.100.0/24");
  });
  return () => monitor.log().match(/^.*(10\.244\.\d+\.0\/24|fd00:10:244[\w:]*\/64) via .*$/gm) ?? [];
}
