// The agent's side of the annotation relay. It reads a Pod only when the plugin asks, and so needs no watch on them.

import { existsSync, mkdirSync, rmSync } from "node:fs";
import { POD_REQUESTS, type Reply, relayDirectory, relayPath } from "@podwire/shared/contracts/annotation-relay";
import { writeAtomically } from "@podwire/shared/system/atomic-file";
import { messageOf } from "@podwire/shared/system/text";
import { PODS } from "../../../api/index.ts";
import type { StoredObject } from "../../../api/object.ts";
import { runtimeUid } from "../../../api/pod.ts";
import { ReconcileLoop } from "../../../runtime/reconcile-loop.ts";
import { unlessAborted } from "../../../store/waiting.ts";
import { StoreWatch } from "../../ipam/store-watch.ts";
import type { AgentContext } from "../index.ts";
import { type QueriedPod, queriedPods, removeAbandoned } from "./files.ts";

/** The resync period, for a node that has run out of inotify instances. It is well within the plugin's timeout. */
const RESYNC_MS = 3000;
/** How often a pod that missed its request is looked up, to see whether it has gone. */
const RECHECK_MS = 60_000;

/** Answers the plugin's queries until `signal` aborts. */
export async function relayAnnotations(context: AgentContext, signal: AbortSignal): Promise<void> {
  const { store, recorder, registry, log } = context;
  const { stateDir } = context.settings;
  const directory = relayDirectory(stateDir);
  if (!store.registersNodes) {
    // There are no Pods to read. A node that has left Kubernetes would make the plugin wait for nothing.
    if (existsSync(directory)) rmSync(directory, { recursive: true });
    return;
  }
  const loop = new ReconcileLoop("agent_annotations", registry, log);
  const watch = new StoreWatch(directory, loop.wake);
  const checkedAt = new Map<string, number>();

  async function readPod({ namespace, name, uid }: QueriedPod): Promise<StoredObject | undefined> {
    const pod = await store.get(PODS, { namespace, name }).catch((cause: unknown) => {
      throw new Error(`cannot read the annotations of pod ${namespace}/${name}: ${messageOf(cause)}`, { cause });
    });
    return pod && runtimeUid(pod.metadata) === uid ? pod : undefined;
  }

  async function reply(queried: QueriedPod): Promise<void> {
    const path = relayPath(stateDir, queried.uid, "reply");
    if (existsSync(path)) return;
    const content: Reply = { version: 1, annotations: requestsOf(await readPod(queried)) };
    writeAtomically(path, JSON.stringify(content));
  }

  async function reportMissed(queried: QueriedPod): Promise<void> {
    if (performance.now() - (checkedAt.get(queried.uid) ?? -Infinity) < RECHECK_MS) return;
    const pod = await readPod(queried);
    const keys = Object.keys(requestsOf(pod));
    if (keys.length === 0) return rmSync(relayPath(stateDir, queried.uid, "missed"), { force: true });
    checkedAt.set(queried.uid, performance.now());
    const cause = "its annotations were not passed to the plugin, and the agent or the API server was away";
    const message = `the pod started without ${keys.join(", ")}: ${cause}; delete the pod to restart it`;
    recorder.warn({ ...PODS, ...queried, uid: pod?.metadata.uid }, "RequestIgnored", message);
  }

  async function reconcile(): Promise<number> {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    watch.renew();
    removeAbandoned(stateDir);
    const missed = queriedPods(stateDir, "missed");
    for (const uid of checkedAt.keys()) if (!missed.some((pod) => pod.uid === uid)) checkedAt.delete(uid);
    const outcomes = await Promise.allSettled([
      ...queriedPods(stateDir, "query").map(reply),
      ...missed.map(reportMissed),
    ]);
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
    return RESYNC_MS;
  }

  // Return on abort without waiting for a pending API request, which may take long.
  await unlessAborted(loop.run(reconcile, signal), signal).catch(() => {});
  watch.close();
}

function requestsOf(pod: StoredObject | undefined): Record<string, string> {
  const annotations = Object.entries(pod?.metadata.annotations ?? {});
  return Object.fromEntries(annotations.filter(([key]) => POD_REQUESTS.includes(key)));
}
