// Turns a plan into writes to the store, and sends them.

import { blockName } from "../../api/block.ts";
import { BLOCKS, NODES, POOLS } from "../../api/index.ts";
import type { Informer } from "../../runtime/informer.ts";
import type { Logger } from "../../runtime/log.ts";
import { type Store, StoreError } from "../../store/index.ts";
import { unlessAborted } from "../../store/waiting.ts";
import type { Plan } from "../plan/plan.ts";
import type { ManagerInformers } from "./informers.ts";

/** One request, and the informer in which its effect will show. */
export interface Write {
  action: string;
  /** Whether it only restates what other writes have done, and so is not worth a line in the log. */
  routine?: true;
  /** On the write of a status: whether agents act on it. Mere counts can wait. */
  isUrgent?: boolean;
  informer: Pick<Informer<unknown>, "versionOf" | "changedFrom">;
  name: string;
  /** Sends the request. `version` is the resourceVersion that the plan saw. */
  send(store: Store, version: string): Promise<unknown>;
}

const MAX_CONCURRENT_WRITES = 32;
/** How long to wait for a write to reach the informer's cache, after a clear answer and after none. */
const CACHE_TIMEOUT_MS = { answered: 5000, unanswered: 1000 };

export function writesOf({ created, changed, nodes, pools }: Plan, view: ManagerInformers): Write[] {
  return [
    ...pools.map(({ name, status, urgent }): Write => {
      const patch = { status: { ipv4: null, ipv6: null, encrypted: null, ...asJson(status) } };
      const send = (store: Store): Promise<unknown> => store.patch(POOLS, { name }, patch);
      return {
        action: `update the status of pool ${name}`,
        routine: true,
        isUrgent: urgent,
        informer: view.pools,
        name,
        send,
      };
    }),
    ...changed.map(({ before, after, goneNode }): Write => {
      const name = blockName(before.cidr);
      const metadata = { name, ...view.blocks.get(name)?.metadata };
      async function send(store: Store, resourceVersion: string): Promise<unknown> {
        if (goneNode && (await store.get(NODES, { name: goneNode })))
          throw new StoreError("conflict", "its node exists");
        if (!after) return store.delete(BLOCKS, { name }, resourceVersion);
        // Clear managedFields: it is a third of a block's size, and every agent watches every block.
        const managedFields = store.registersNodes && !after.pinned ? [{}] : undefined;
        const object = { metadata: { ...metadata, resourceVersion, managedFields }, spec: after };
        return store.replace(BLOCKS, asJson(object));
      }
      const action = after ? `make ${after.cidr} ${after.phase} on ${after.node ?? "no node"}` : `free ${before.cidr}`;
      return { action, informer: view.blocks, name, send };
    }),
    ...created.map((block): Write => {
      const name = blockName(block.cidr);
      const send = (store: Store): Promise<unknown> =>
        store.create(BLOCKS, asJson({ metadata: { name }, spec: block }));
      return { action: `lease ${block.cidr} to ${block.node}`, informer: view.blocks, name, send };
    }),
    ...nodes.map(({ name, patch }): Write => {
      const send = (store: Store): Promise<unknown> => store.patch(NODES, { name }, patch);
      return { action: `update node ${name}`, routine: true, informer: view.nodes, name, send };
    }),
  ];
}

/**
 * Sends the writes and logs them. Returns whether any hit a conflict, which the next reconcile resolves, and throws for
 * any other failure. Call it in the tick of the plan: it reads the versions then.
 */
export async function applyWrites(store: Store, writes: Write[], log: Logger, signal: AbortSignal): Promise<boolean> {
  const problems: string[] = [];
  let hadConflict = false;
  for (const [{ action, routine }, error] of await sendAll(store, writes, signal)) {
    if (!error) log[routine ? "debug" : "info"](action);
    else if (error.failure === "conflict" || error.failure === "missing") hadConflict = true;
    else problems.push(`cannot ${action}: ${error.message}`);
  }
  if (problems.length === 0) return hadConflict;
  throw new Error(problems[0] + (problems.length > 1 ? ` (and ${problems.length - 1} more)` : ""));
}

/**
 * Sends every write, whatever becomes of the others, and waits until each shows in its informer, so that the next plan
 * does not make it again. Returns the outcome of each.
 */
async function sendAll(
  store: Store,
  writes: Write[],
  signal: AbortSignal,
): Promise<Map<Write, StoreError | undefined>> {
  const queue = writes.map((write) => ({ write, version: write.informer.versionOf(write.name) })).values();
  const outcomes = new Map<Write, StoreError | undefined>();
  const cacheUpdates: Promise<void>[] = [];
  let unanswered = 0;
  async function work(): Promise<void> {
    for (const { write, version } of queue) {
      // Stop early if the store is unreachable, or each of thousands of writes would wait out its own deadline.
      if (signal.aborted || unanswered >= MAX_CONCURRENT_WRITES) return;
      const failure = await write.send(store, version ?? "").then(() => undefined, asStoreError);
      outcomes.set(write, failure);
      unanswered = failure?.failure === "unavailable" ? unanswered + 1 : 0;
      if (failure?.failure === "refused") continue;
      cacheUpdates.push(
        write.informer.changedFrom(
          write.name,
          version,
          failure ? CACHE_TIMEOUT_MS.unanswered : CACHE_TIMEOUT_MS.answered,
        ),
      );
    }
  }
  await Promise.all(Array.from({ length: MAX_CONCURRENT_WRITES }, work));
  // Stop waiting when leadership ends: the informers stop too, and lingering would delay the next leader.
  await unlessAborted(Promise.all(cacheUpdates), signal).catch(() => {});
  return outcomes;
}

function asStoreError(error: unknown): StoreError {
  if (error instanceof StoreError) return error;
  throw error;
}

/** Addresses as text, and no undefined fields. */
function asJson<T>(value: T): T {
  return JSON.parse(JSON.stringify(value));
}
