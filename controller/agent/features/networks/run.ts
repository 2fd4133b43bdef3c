// The loops that serve Networks. They have no say in whether the agent is ready or healthy.

import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { messageOf } from "@podwire/shared/system/text";
import type { Network } from "../../../api/network.ts";
import { isOfNetwork } from "../../../api/network-number.ts";
import {
  formatNetworkReports,
  isSameButForUsage,
  type NetworkReport,
  networkReportsOf,
} from "../../../api/network-report.ts";
import type { Node } from "../../../api/node.ts";
import { isSame } from "../../../api/parse.ts";
import type { Pod } from "../../../api/pod.ts";
import { FAMILIES } from "../../../api/pool.ts";
import type { Informer } from "../../../runtime/informer.ts";
import { detailsOf } from "../../../runtime/log.ts";
import type { Watch } from "../../../runtime/on-demand.ts";
import { ReconcileLoop } from "../../../runtime/reconcile-loop.ts";
import { Selection } from "../../../runtime/selection.ts";
import { StatusPublisher, type StatusUpdate } from "../../ipam/publisher.ts";
import { logChanges } from "../../kernel/apply.ts";
import type { Datapath } from "../../transport/datapath.ts";
import type { AgentContext } from "../index.ts";
import { selectsPods } from "./config.ts";
import { NetworksReconciler } from "./reconciler.ts";

const POLL_MS = 250;
const RESYNC_MS = 15_000;
const RETRY_LOCKED_MS = 500;

/** What the Networks' plan takes from encryption. The lists stay the same arrays until they change. */
const encryptedIn = (datapath: Datapath | undefined): unknown =>
  datapath?.localNode.encryption && FAMILIES.map((family) => datapath.peerAddresses.encrypted.texts(family));

/** Reconciles Networks and publishes their reports until `signal` aborts. */
export async function runNetworks(
  context: AgentContext,
  networks: Informer<Network>,
  signal: AbortSignal,
): Promise<void> {
  const { settings, informers, registry, log } = context;
  const { nodeName } = settings;
  const { nodes } = informers;
  const loop = new ReconcileLoop("agent_networks", registry, log);
  const publisher = new StatusPublisher("agent_networks_report", { ...context, nodeName, nodes });
  const reconciler = new NetworksReconciler(settings, loop.wake);
  const pools = new Selection(informers.pools, isOfNetwork, loop.wake);
  const blocks = new Selection(informers.blocks, isOfNetwork, loop.wake);
  networks.subscribe(loop.wake);
  nodes.subscribe(loop.wake);
  let pods: Watch<Pod> | undefined;
  /** The last Node seen. It is kept if the Node is deleted, since its pods still run. */
  let node: Node | undefined;
  let report: NetworkReport[] | undefined;
  let encrypted: unknown;

  async function reconcile(): Promise<number> {
    node = nodes.get(nodeName) ?? node;
    const datapath = context.state()?.datapath;
    encrypted = encryptedIn(datapath);
    // Until the informers have synced the kernel is left alone: what is there may be all that carries traffic.
    if (!node || ![networks, informers.pools, informers.blocks].every(({ synced }) => synced)) return RESYNC_MS;
    if (!datapath && node.report?.encryption) return RESYNC_MS;
    const all = [...networks.values()];
    if (all.some((network) => selectsPods(network, settings))) pods ??= informers.localPods.subscribe(loop.wake);
    const input = {
      node,
      networks: all,
      pools: pools.values,
      blocks: blocks.values,
      pods: [...(pods?.informer.values() ?? [])],
      datapath,
    };
    const { entries, attempts } = await reconciler.reconcile(input);
    report = entries;
    publisher.loop.wake();
    logChanges(log, attempts);
    const cause = attempts.find(({ error }) => error)?.error;
    if (cause) throw new Error(`cannot wire a Network: ${messageOf(cause)}`, { cause });
    return reconciler.hasLockedStore ? RETRY_LOCKED_MS : Math.min(RESYNC_MS, Math.max(settings.blockGrace / 2, 500));
  }

  function updateFor(current: Node): StatusUpdate {
    const text = report && formatNetworkReports(report);
    if (!report || text === undefined || text === (current.networkReport ?? null)) return {};
    return {
      report: {
        annotation: ANNOTATION.networkReport,
        text,
        isUrgent: !isSameButForUsage(report, networkReportsOf(current)),
      },
    };
  }

  function poll(): void {
    try {
      reconciler.poll();
      if (node && !isSame(encrypted, encryptedIn(context.state()?.datapath))) loop.wake();
    } catch (error) {
      log.debug(detailsOf(error), `cannot watch the kernel: ${messageOf(error)}`);
    }
  }

  using _polling = setInterval(poll, POLL_MS);
  await Promise.all([loop.run(reconcile, signal), publisher.run(updateFor, signal)]).finally(() => {
    pods?.close();
    reconciler.close();
  });
}
