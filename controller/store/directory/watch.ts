import { watch } from "node:fs";
import { unless } from "@podwire/shared/system/libc";
import { type Kind, keyOf, type StoredObject } from "../../api/object.ts";
import type { Filter, WatchHandler } from "../index.ts";
import { passes } from "../semantics.ts";
import { pause } from "../waiting.ts";
import { fileOf, folderOf, makeFolder, readObject, refsIn, statOf } from "./files.ts";
import { locked } from "./root.ts";

/** The resync period, because inotify events can be lost or unavailable. */
const RESCAN_MS = 2000;
const MIN_GAP_MS = 5;
/** A file newer than this is always reread: timestamps are coarse, so it could change again and keep its ctime. */
const MIN_STABLE_AGE_MS = 50;

type Snapshot = Map<string, { signature: string | undefined; object: StoredObject }>;

export async function listAndWatch(
  root: string,
  kind: Kind,
  filter: Filter,
  handler: WatchHandler,
  signal: AbortSignal,
): Promise<void> {
  const folder = folderOf(root, kind);
  let stirred = new AbortController();
  const stir = (): void => stirred.abort();
  const watcher = await locked(root, () =>
    unless(["EACCES", "EROFS", "EMFILE", "ENOSPC"], () => {
      makeFolder(folder);
      return watch(folder, stir).on("error", stir);
    }),
  );
  signal.addEventListener("abort", stir);
  try {
    for (let known: Snapshot | undefined; !signal.aborted; ) {
      stirred = new AbortController();
      const started = performance.now();
      const next = await locked(root, () => scan(folder, known));
      if (signal.aborted) return;
      if (!known) handler.begin();
      tell(handler, matching(known, filter), matching(next, filter));
      if (!known) handler.synced();
      known = next;
      // Pausing as long as the scan took leaves the lock to the writers for at least half the time.
      await pause(Math.max(MIN_GAP_MS, performance.now() - started), signal);
      await pause(RESCAN_MS, stirred.signal);
    }
  } finally {
    signal.removeEventListener("abort", stir);
    watcher?.close();
  }
}

function scan(folder: string, known: Snapshot | undefined): Snapshot {
  const snapshot: Snapshot = new Map();
  for (const ref of refsIn(folder)) {
    const stats = statOf(fileOf(folder, ref));
    if (!stats) continue;
    const isStable = Math.abs(Date.now() - Number(stats.ctimeMs)) > MIN_STABLE_AGE_MS;
    const signature = isStable ? `${stats.ino} ${stats.size} ${stats.ctimeNs}` : undefined;
    const old = known?.get(keyOf(ref));
    const object =
      signature && old?.signature === signature ? old.object : latest(old?.object, readObject(folder, ref));
    if (object) snapshot.set(keyOf(ref), { signature, object });
  }
  return snapshot;
}

/**
 * The object to keep after a read. A damaged one keeps what was known of it, and an unchanged one keeps its identity.
 */
function latest(old: StoredObject | undefined, read: StoredObject | undefined): StoredObject | undefined {
  const object = old && read?.damaged ? { ...old, damaged: read.damaged } : read;
  return JSON.stringify(object) === JSON.stringify(old) ? old : object;
}

function matching(snapshot: Snapshot | undefined, filter: Filter): Map<string, StoredObject> {
  const objects = new Map<string, StoredObject>();
  for (const [key, { object }] of snapshot ?? []) {
    if (passes(object, filter)) objects.set(key, object);
  }
  return objects;
}

function tell(handler: WatchHandler, before: Map<string, StoredObject>, after: Map<string, StoredObject>): void {
  for (const [key, object] of before) {
    if (after.get(key)?.metadata.uid !== object.metadata.uid) handler.remove(object);
  }
  const changed = [...after].filter(([key, object]) => before.get(key) !== object).map(([, object]) => object);
  changed.sort((a, b) => Number(a.metadata.resourceVersion) - Number(b.metadata.resourceVersion));
  for (const object of changed) handler.put(structuredClone(object));
}
