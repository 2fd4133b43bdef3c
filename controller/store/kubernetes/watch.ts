import * as z from "zod/mini";
import { isName, type Kind, storedObject } from "../../api/object.ts";
import { formatSelector } from "../../api/selector.ts";
import { type Filter, StoreError, type WatchHandler } from "../index.ts";
import { backoff, pause } from "../waiting.ts";
import type { Api } from "./api.ts";
import { collectionPath } from "./paths.ts";
import { expecting, Refusal } from "./refusal.ts";

const PAGE_SIZE = 250;
const PAGE_DEADLINE_MS = 60_000;
const MAX_FAILURES = 3;
const GONE = 410;

const page = z.object({
  metadata: z.object({ resourceVersion: z.string(), continue: z.optional(z.string()) }),
  items: z.nullable(z.array(storedObject)),
});
const change = z.discriminatedUnion("type", [
  z.object({ type: z.enum(["ADDED", "MODIFIED", "DELETED"]), object: storedObject }),
  z.object({ type: z.literal("BOOKMARK"), object: z.object({ metadata: z.object({ resourceVersion: z.string() }) }) }),
  z.object({ type: z.literal("ERROR"), object: z.unknown() }),
]);

export async function listAndWatch(
  api: Api,
  kind: Kind,
  { fields = {}, labels }: Filter,
  handler: WatchHandler,
  signal: AbortSignal,
): Promise<void> {
  // A Role in one namespace grants only that namespace's path.
  const namespace = fields["metadata.namespace"];
  const path = collectionPath(kind, namespace && isName(namespace) ? namespace : undefined);
  const fieldSelector = Object.entries(fields)
    .map(([field, value]) => `${field}=${value.replace(/[\\,=]/g, "\\$&")}`)
    .join(",");
  const selectors = { fieldSelector, ...(labels && { labelSelector: formatSelector(labels) }) };
  let resourceVersion = "";

  async function list(): Promise<void> {
    let token = "";
    handler.begin();
    do {
      const query = { ...selectors, limit: String(PAGE_SIZE), continue: token };
      const answer = await api.json({ method: "GET", path, query, signal, deadlineMs: PAGE_DEADLINE_MS });
      const { metadata, items } = expecting(page, answer);
      // Listed objects of the built-in kinds do not say what they are, as watched ones do.
      for (const item of items ?? []) handler.put({ apiVersion: kind.apiVersion, kind: kind.kind, ...item });
      resourceVersion = metadata.resourceVersion;
      token = metadata.continue ?? "";
    } while (token);
    handler.synced();
  }

  async function watch(): Promise<void> {
    const query = { ...selectors, resourceVersion, allowWatchBookmarks: "1" };
    await api.watch({ method: "GET", path, query, signal }, (line) => {
      const event = expecting(change, line);
      if (event.type === "ERROR") throw new Refusal(`watch ${path}`, 500, event.object);
      if (event.type === "DELETED") handler.remove(event.object);
      else if (event.type !== "BOOKMARK") handler.put(event.object);
      resourceVersion = event.object.metadata.resourceVersion ?? resourceVersion;
    });
  }

  try {
    await list();
    for (let failures = 0; !signal.aborted; ) {
      const [from, started] = [resourceVersion, performance.now()];
      try {
        await watch();
        failures = 0;
        // A server that ends every watch at once is not to be hammered.
        if (performance.now() - started < 1000) await pause(backoff(2, 1000), signal);
      } catch (error) {
        if (resourceVersion !== from) failures = 0;
        if (!isResumable(error) || ++failures === MAX_FAILURES) throw error;
        await pause(backoff(failures, 2000), signal);
      }
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  }
}

function isResumable(error: unknown): boolean {
  if (error instanceof Refusal && error.code === GONE) return false;
  return error instanceof StoreError && error.failure === "unavailable";
}
