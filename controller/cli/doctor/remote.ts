// `doctor` for other nodes. Each node examines itself.

import { networkInterfaces } from "node:os";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import { NODES } from "../../api/index.ts";
import { readNode } from "../../api/node.ts";
import { type Agents, NoAgent } from "../cluster/agents.ts";
import type { List } from "../cluster/listing.ts";
import type { Diagnosis } from "./diagnose.ts";

const texts = z.array(z.string());
const diagnosisSchema = z.object({
  node: z.string(),
  passed: texts,
  findings: z.array(z.object({ check: z.string(), problem: z.string(), remedy: z.string() })),
  unchecked: z.array(z.object({ check: z.string(), reason: z.string() })),
  notes: texts,
});

/** A node that cannot be asked has every check unchecked. */
export async function diagnoseRemotely(agents: Agents, node: string, peer?: string): Promise<Diagnosis> {
  try {
    const flags = peer && peer !== node ? [`--peer=${peer}`] : [];
    return { ...(await agents.ask(node, ["doctor", ...flags], diagnosisSchema)), node };
  } catch (error) {
    const unchecked = [{ check: "all", reason: messageOf(error) }];
    const remedy = "start its agent; until then, run podwire doctor on the host, from the plugins' directory";
    const findings = error instanceof NoAgent ? [{ check: "agent", problem: "no agent runs on the node", remedy }] : [];
    return { node, passed: [], findings, unchecked, notes: [] };
  }
}

/** Whether this host has an address of the node. Undefined for a node that the cluster lacks, or that has none. */
export async function isThisHost(list: List, name: string): Promise<boolean | undefined> {
  const [node] = (await list(NODES, readNode, { "metadata.name": name })).items;
  const reported = node?.report?.addresses.map(({ address }) => address) ?? [];
  const addresses = [...reported, ...(node?.nodeIp ?? []), ...(node?.internalIps ?? [])].map(String);
  const own = Object.values(networkInterfaces()).flatMap((each = []) => each.map(({ address }) => address));
  return addresses.length > 0 ? addresses.some((address) => own.includes(address)) : undefined;
}
