// Writes each BGPPeer's status. No session depends on it.

import { readBgpPeerWithStatus } from "../../api/bgp-peer.ts";
import { BGP_PEERS } from "../../api/index.ts";
import { isSame } from "../../api/parse.ts";
import type { Daemon } from "../../runtime/index.ts";
import { Informer } from "../../runtime/informer.ts";
import type { ReconcileLoop } from "../../runtime/reconcile-loop.ts";
import { StoreError } from "../../store/index.ts";
import { pause } from "../../store/waiting.ts";
import type { ManagerInformers } from "../sync/informers.ts";
import { judgePeers } from "./judge.ts";

const IDLE_MS = 60_000;
/** The least time between two rounds of writes. It grows with the cluster, since every agent hears each. */
const GAP_MS = 500;
const GAP_MS_PER_NODE = 4;

export async function manageBgpPeers(
  { store, log, informers, loop }: Daemon & { informers: ManagerInformers; loop: ReconcileLoop },
  term: AbortSignal,
): Promise<void> {
  const peers = new Informer(store, BGP_PEERS, {
    read: readBgpPeerWithStatus,
    optional: true,
    onChange: loop.wake,
    log,
  });
  const wakeIfUsed = (): unknown => !Iterator.from(peers.keys()).next().done && loop.wake();
  informers.nodes.subscribe(wakeIfUsed);
  informers.pools.subscribe(wakeIfUsed);

  async function reconcile(): Promise<number> {
    const all = [...peers.values()];
    if (all.length === 0 || !informers.nodes.synced || !informers.pools.synced) return IDLE_MS;
    const nodes = [...informers.nodes.values()];
    const verdicts = judgePeers(all, nodes, [...informers.pools.values()]);
    const writes = verdicts.map(async ({ name, established, nodes, message }) => {
      if (isSame({ established, nodes, message }, peers.get(name)?.status)) return;
      await store
        .patch(BGP_PEERS, { name }, { status: { established, nodes, message: message ?? null } })
        .catch((error) => {
          if (!(error instanceof StoreError && error.failure === "missing")) throw error;
        });
    });
    await Promise.all(writes);
    await pause(GAP_MS + GAP_MS_PER_NODE * nodes.length, term);
    return IDLE_MS;
  }

  await Promise.all([peers.run(term), loop.run(reconcile, term)]);
}
