import { existsSync } from "node:fs";
import { expect } from "vitest";
import { NETWORKS } from "../../../controller/api/index.ts";
import type { AgentHost } from "../../support/agent.ts";
import { attempt, echoServer, eventually, PODWIRE, type Scope } from "../../support/index.ts";
import { startLab } from "../cluster/lab.ts";
import { addressesOn, kernelObjects } from "./inspect.ts";

export type NetworkLab = Awaited<ReturnType<typeof startNetworkLab>>;

export const networkObject = (name: string, spec: object) => {
  return { apiVersion: NETWORKS.apiVersion, kind: NETWORKS.kind, metadata: { name }, spec };
};

/** Two nodes on different links, with strict reverse-path filtering. */
export async function startNetworkLab(scope: Scope) {
  const lab = await startLab(scope, { agent: ["--block-grace=1s"] });
  const [a, b] = [await lab.addNode("a"), await lab.addNode("b", { link: 2 })];
  for (const { namespace } of [a, b]) namespace.sysctl("ipv4/conf/all/rp_filter", 1);
  await Promise.all([a.startAgent(), b.startAgent()]);
  const podwire = (args: string[], input?: string) =>
    attempt([PODWIRE, ...args, `--store=${lab.storeSpec}`], { input });
  const statusOf = async (name: string) => (await lab.store.get(NETWORKS, { name }))?.status;

  async function apply(name: string, spec: object) {
    const applied = await podwire(["apply", "-f", "-"], JSON.stringify(networkObject(name, spec)));
    expect(applied).toMatchObject({ exitCode: 0, stderr: "" });
  }

  return {
    ...lab,
    a,
    b,
    podwire,
    statusOf,
    apply,
    /** Gives its number. */
    async create(name: string, spec: object): Promise<number> {
      await apply(name, spec);
      await eventually(async () => expect(await statusOf(name)).toMatchObject({ conditions: [{ status: "True" }] }));
      return (await statusOf(name)).number;
    },
    /** A pod with an echo server. `extra` are its addresses on net1. */
    async join(node: AgentHost, name: string, networks: string) {
      // A runtime tries again, should a slow agent outlast the plugin's timeout.
      const pod = await eventually(
        () => node.addPod(name, { annotations: { "podwire.io/networks": networks } }),
        30_000,
      );
      await echoServer(pod);
      return Object.assign(pod, { extra: await addressesOn(pod, "net1") });
    },
  };
}

/** Waits until a node has neither a kernel object nor a file of any Network. */
export async function expectNoTrace(node: AgentHost): Promise<void> {
  await eventually(async () => {
    expect(await kernelObjects(node.namespace)).toEqual([]);
    expect(existsSync(`${node.stateDir}/networks`)).toBe(false);
  });
}
