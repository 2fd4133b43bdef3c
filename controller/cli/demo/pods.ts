import { readFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import * as z from "zod/mini";
import type { DemoNode } from "./cluster.ts";
import { addNamespace, entering, pathOf } from "./network.ts";

const conflist = z.object({
  cniVersion: z.string(),
  name: z.string(),
  plugins: z.tuple([z.looseObject({ type: z.string() })]),
});
const result = z.object({ ips: z.array(z.object({ address: z.string() })) });

export interface Pod {
  /** Also the name of its namespace. */
  name: string;
  node: string;
  addresses: string[];
}

export async function addPod(node: DemoNode, name: string): Promise<Pod> {
  await addNamespace(name);
  const { ips } = result.parse(JSON.parse(await callPlugin("ADD", node, name)));
  return { name, node: node.name, addresses: ips.map(({ address }) => address.replace(/\/.*/, "")) };
}

export async function removePod(node: DemoNode, name: string): Promise<void> {
  await callPlugin("DEL", node, name);
}

/** Does what a container runtime does, with the plugin and the config that the node's agent installed. */
async function callPlugin(verb: string, node: DemoNode, pod: string): Promise<string> {
  const { plugins, ...network } = conflist.parse(JSON.parse(readFileSync(node.conflist, "utf8")));
  const [plugin] = plugins;
  const { failed, stdout, stderr } = await execa("nsenter", entering(node.name, join(node.binDir, plugin.type)), {
    input: JSON.stringify({ ...plugin, ...network }),
    env: {
      CNI_COMMAND: verb,
      CNI_CONTAINERID: pod,
      CNI_NETNS: pathOf(pod),
      CNI_IFNAME: "eth0",
      CNI_PATH: node.binDir,
      CNI_ARGS: `IgnoreUnknown=1;K8S_POD_NAMESPACE=demo;K8S_POD_NAME=${pod}`,
    },
    reject: false,
  });
  if (failed) throw new Error(`${verb} of ${pod} on ${node.name} failed: ${stdout || stderr}`);
  return stdout;
}
