// Which agents `podwire flows` asks.

import { UsageError } from "../../config/usage-error.ts";
import type { Store } from "../../store/index.ts";
import { type Agents, findAgents } from "../cluster/agents.ts";
import type { List } from "../cluster/listing.ts";
import type { ClientConfig } from "../cluster/settings.ts";
import { Unanswered } from "../cluster/unanswered.ts";
import { localSource, remoteSource, type Source } from "./sources.ts";

export interface Nodes {
  /** By the node's name. */
  sources: Map<string, Source>;
  /** Says that other nodes could not be asked. */
  note?: string;
}

/** Every node, or those that were named. On a node that cannot reach the others' pods, only that node. */
export async function findNodes(client: ClientConfig, list: List, store: Store, named?: string[]): Promise<Nodes> {
  // An agent's own account may not run commands in pods.
  const isInAgentsPod = client.node && process.env.PODWIRE_NODE_NAME && process.env.KUBERNETES_SERVICE_HOST;
  let agents: Agents | undefined;
  try {
    agents = isInAgentsPod ? undefined : await findAgents(list, store);
  } catch (error) {
    if (!(error instanceof Unanswered && client.node)) throw error;
  }
  if (!agents) return thisNode(client, named);
  const nodes = named ? agents.named(named) : agents.nodes;
  return { sources: new Map(nodes.map((node) => [node, remoteSource(agents, node)])) };
}

export function thisNode({ node = "", stateDir }: ClientConfig, named?: string[]): Nodes {
  if (named?.some((name) => name.trim().toLowerCase() !== node)) {
    throw new UsageError(
      `--node: only ${node} can be asked from here; run this on the other node, or with a kubeconfig`,
    );
  }
  const note = named ? undefined : `these are the flows of node ${node} alone`;
  return { sources: new Map([[node, localSource(stateDir)]]), note };
}
