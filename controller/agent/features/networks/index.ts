// All that an agent runs of Networks until there is one: a watch that keeps nothing but their names.
import { existsSync } from "node:fs";
import { networksDirectory } from "@podwire/cni";
import { messageOf } from "@podwire/shared/system/text";
import type { Registry } from "prom-client";
import { NETWORKS } from "../../../api/index.ts";
import type { Node } from "../../../api/node.ts";
import type { AgentSettings } from "../../../config/index.ts";
import { Informer } from "../../../runtime/informer.ts";
import type { Logger } from "../../../runtime/log.ts";
import type { Store } from "../../../store/index.ts";
import { pause } from "../../../store/waiting.ts";

const CHECK_MS = 5000;

export interface Context {
  settings: AgentSettings;
  store: Store;
  /** It holds the agent's own Node. */
  nodes: Informer<Node>;
  nodeCount(): number;
  registry: Registry;
  log: Logger;
}

/** Resolves when `signal` aborts, and never rejects: the default network goes on whatever happens here. */
export async function serveNetworks(context: Context, signal: AbortSignal): Promise<void> {
  try {
    await firstNetwork(context, signal);
    if (!signal.aborted) await (await import("./run.ts")).runNetworks(context, signal);
  } catch (error) {
    context.log.error(`Networks are not served until the agent restarts: ${messageOf(error)}`);
  }
}

/** Also ends for what Networks that are gone have left to clear away. */
async function firstNetwork({ settings, store, nodes, log }: Context, signal: AbortSignal): Promise<void> {
  const found = new AbortController();
  const waiting = AbortSignal.any([signal, found.signal]);
  function look(): void {
    const left = nodes.get(settings.nodeName)?.networkReport || existsSync(networksDirectory(settings.stateDir));
    if (left || [...networks.values()].length > 0) found.abort();
  }
  const networks = new Informer(store, NETWORKS, { read: () => true, log, optional: true, onChange: look });
  void networks.run(waiting);
  for (look(); !waiting.aborted; look()) await pause(CHECK_MS, waiting);
}
