import * as z from "zod/mini";
import type { Kind } from "../../api/object.ts";
import { type Filter, StoreError, type WatchHandler } from "../index.ts";
import { passes } from "../semantics.ts";
import { backoff, pause } from "../waiting.ts";
import type { Gateway } from "./gateway.ts";
import { decode, header, keyAfter, type Pair, pair, rangeFor, refOf, revision } from "./keys.ts";

const PAGE_SIZE = 250;
/** Failures allowed before the watch gives up: enough to outlast an etcd election, and to try each of five members. */
const MAX_FAILURES = 6;

// The gateway leaves out a field that is false, zero or empty.
const flag = z.optional(z.boolean());
export const page = z.object({ header, kvs: z._default(z.array(pair), []), more: flag });
const message = z.object({
  result: z.object({
    header: z.optional(z.object({ revision: z.optional(revision) })),
    created: flag,
    canceled: flag,
    cancel_reason: z.optional(z.string()),
    events: z._default(z.array(z.object({ type: z.optional(z.string()), kv: pair })), []),
  }),
});

export async function listAndWatch(
  gateway: Gateway,
  kind: Kind,
  filter: Filter,
  handler: WatchHandler,
  signal: AbortSignal,
): Promise<void> {
  const range = rangeFor(kind, filter.fields?.["metadata.name"]);
  const told = new Set<string>();
  /** The handler knows of every change up to this revision. */
  let reached = 0n;
  let failures = 0;

  function tell(found: Pair, deleted: boolean): void {
    const object = deleted ? undefined : decode(found);
    if (object && passes(object, filter)) {
      told.add(found.key);
      handler.put(object);
    } else if (told.delete(found.key)) {
      handler.remove({ metadata: { ...refOf(found), resourceVersion: found.mod_revision } });
    }
  }

  async function list(): Promise<void> {
    handler.begin();
    for (let key: string | undefined = range.key; key; ) {
      // Revision 0 is the latest. Later pages are read at the first one's.
      const body: unknown = { ...range, key, limit: PAGE_SIZE, revision: String(reached) };
      const { header, kvs, more } = await gateway.read({ path: "kv/range", body, answer: page, signal });
      reached ||= BigInt(header.revision);
      for (const found of kvs) tell(found, false);
      const last = kvs.at(-1);
      key = more && last ? keyAfter(last.key) : undefined;
    }
    handler.synced();
  }

  /** Resolves, with the reason, only when the changes can no longer be had in order. */
  async function watch(): Promise<string> {
    let reason = "";
    const body = { create_request: { ...range, start_revision: String(reached + 1n), progress_notify: true } };
    await gateway.stream({ path: "watch", body, answer: message, signal }, ({ result }) => {
      const latest = BigInt(result.header?.revision ?? 0);
      if (result.canceled) reason = result.cancel_reason ?? "etcd has compacted the changes that were missed";
      // A watch from a revision yet to come would wait for it in silence.
      else if (latest < reached) reason = "etcd is at an earlier revision than before, as after a restore";
      else if (result.created) failures = 0;
      else if (result.events.length === 0) reached = latest;
      for (const { type, kv } of reason ? [] : result.events) {
        tell(kv, type === "DELETE");
        reached = BigInt(kv.mod_revision);
      }
      return !reason;
    });
    return reason;
  }

  try {
    await list();
    while (!signal.aborted) {
      const reason = await watch().catch((error: unknown) => {
        if (!(error instanceof StoreError) || error.failure === "refused" || ++failures === MAX_FAILURES) throw error;
      });
      if (reason) throw new StoreError("unavailable", reason);
      await pause(backoff(failures - 1, 2000), signal);
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  }
}
