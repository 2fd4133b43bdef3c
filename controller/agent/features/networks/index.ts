// Networks: routed, bridged and point-to-point networks beside the default one. Until the cluster has one, the agent
// only watches for them, and the rest of this folder is not loaded.

import { existsSync } from "node:fs";
import { networksDirectory } from "@podwire/cni";
import { removeTaps } from "@podwire/cni/networks";
import { tunnelName } from "@podwire/shared/contracts/network-marks";
import { findLink } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { messageOf } from "@podwire/shared/system/text";
import { NETWORKS } from "../../../api/index.ts";
import { type Network, readNetwork } from "../../../api/network.ts";
import { networkReportsOf } from "../../../api/network-report.ts";
import { Informer } from "../../../runtime/informer.ts";
import { detailsOf } from "../../../runtime/log.ts";
import { pause } from "../../../store/waiting.ts";
import { unlessTableIsActive } from "../check.ts";
import type { AgentContext, Feature } from "../index.ts";
import { NETWORKS_TABLE } from "./rules.ts";

const CHECK_MS = 5000;

export const networks: Feature = {
  start: (context) => ({ run: (signal) => serveNetworks(context, signal) }),

  checks: {
    networks: async ({ state }) =>
      networkReportsOf((await state()).node).flatMap(({ name, problem }) => {
        const remedy = "remove that cause, and the agent recovers by itself";
        return problem ? { problem: `Network ${name} is not served: ${problem}`, remedy } : [];
      }),
  },

  async drift(_context, { node }) {
    const joined = networkReportsOf(node).filter(({ member }) => member);
    if (joined.length === 0) return [];
    const links = joined.flatMap(({ name, number }) => {
      const link = withNetlink((netlink) => findLink(netlink, tunnelName(number)));
      return link?.up
        ? []
        : { state: link ? "down" : "missing", object: `link ${tunnelName(number)} of Network ${name}` };
    });
    return [...links, ...unlessTableIsActive(NETWORKS_TABLE, "keeps Networks apart")];
  },

  problems: (node) =>
    networkReportsOf(node).flatMap(({ name, problem }) =>
      problem ? { reason: "NetworkFailing", message: `Network ${name}: ${problem}` } : [],
    ),

  cleanUp: removeTaps,

  paths: (stateDir) => [networksDirectory(stateDir)],
};

/** Serves Networks from when the first appears. Never rejects: the default network goes on whatever happens here. */
async function serveNetworks(context: AgentContext, signal: AbortSignal): Promise<void> {
  const { store, log } = context;
  const informer = new Informer(store, NETWORKS, { read: readNetwork, log, optional: true });
  void informer.run(signal);
  try {
    await firstNetwork(context, informer, signal);
    if (!signal.aborted) await (await import("./run.ts")).runNetworks(context, informer, signal);
  } catch (error) {
    log.error(detailsOf(error), `Networks are not served until the agent restarts: ${messageOf(error)}`);
  }
}

/** Waits for the first Network, or for state that deleted Networks have left to clean up. */
async function firstNetwork(
  { settings, informers }: AgentContext,
  informer: Informer<Network>,
  signal: AbortSignal,
): Promise<void> {
  const found = new AbortController();
  const waiting = AbortSignal.any([signal, found.signal]);
  function check(): void {
    const left =
      informers.nodes.get(settings.nodeName)?.networkReport || existsSync(networksDirectory(settings.stateDir));
    if (left || [...informer.values()].length > 0) found.abort();
  }
  const unsubscribe = informer.subscribe(check);
  for (check(); !waiting.aborted; check()) await pause(CHECK_MS, waiting);
  unsubscribe();
}
