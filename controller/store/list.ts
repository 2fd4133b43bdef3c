import { type Kind, keyOf, type StoredObject } from "../api/object.ts";
import type { Store } from "./index.ts";

/** Lists a kind once, sorted by name. */
export async function listAll(store: Store, kind: Kind): Promise<StoredObject[]> {
  const objects: StoredObject[] = [];
  const listed = new AbortController();
  const handler = {
    begin() {},
    put: (object: StoredObject) => listed.signal.aborted || objects.push(object),
    remove() {},
    synced: () => listed.abort(),
  };
  await store.listAndWatch(kind, {}, handler, listed.signal);
  return objects.sort((a, b) => (keyOf(a.metadata) < keyOf(b.metadata) ? -1 : 1));
}
