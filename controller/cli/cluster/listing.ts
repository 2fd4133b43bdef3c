// Lists the cluster once, for commands that report on it and write nothing.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "@podwire/shared/system/text";
import { type Kind, keyOf, type StoredObject } from "../../api/object.ts";
import { openStore } from "../../runtime/open-store.ts";
import { type Fields, type Store, StoreError } from "../../store/index.ts";
import type { Access } from "./settings.ts";
import { Unanswered } from "./unanswered.ts";

const TIMEOUT_MS = 15_000;

export interface Listing<T> {
  items: T[];
  /** Objects that `read` threw on, or that the store found damaged. */
  unreadable: { name: string; reason: string }[];
}

/** Lists a kind in every namespace. `read` drops an object by giving undefined. Rejects with a StoreError. */
export type List = <T>(
  kind: Kind,
  read: (object: StoredObject) => T | undefined,
  fields?: Fields,
) => Promise<Listing<T>>;

/** Runs `action` on the cluster. A store that cannot be opened or read makes it reject with Unanswered. */
export async function withCluster<T>(access: Access, action: (list: List, store: Store) => Promise<T>): Promise<T> {
  const store = await openExisting(access).catch(unanswered);
  const done = new AbortController();
  try {
    return await action((kind, read, fields = {}) => listOnce(store, kind, read, fields, done.signal), store);
  } catch (error) {
    if (error instanceof StoreError) unanswered(error);
    throw error;
  } finally {
    done.abort();
    store.close();
  }
}

/** Undefined for a kind that this cluster does not have, or that the caller may not list. */
export function ifPermitted<T>(listing: Promise<T>): Promise<T | undefined> {
  return listing.catch((error: unknown) => {
    if (error instanceof StoreError && (error.failure === "missing" || error.failure === "refused")) return undefined;
    throw error;
  });
}

export async function openExisting(access: Access): Promise<Store> {
  const directory = /^dir:(.*)/.exec(access.store)?.[1];
  // Opening a directory would make a store of it, and a mistyped path would then read as an empty cluster.
  if (directory && !existsSync(join(directory, "store.json"))) {
    throw new Error(`there is no store in ${directory}; give the --store that the controller has`);
  }
  return openStore(access.store, access);
}

function unanswered(cause: unknown): never {
  throw new Unanswered(`cannot read the cluster: ${messageOf(cause)}`, { cause });
}

async function listOnce<T>(
  store: Store,
  kind: Kind,
  read: (object: StoredObject) => T | undefined,
  fields: Fields,
  signal: AbortSignal,
): Promise<Listing<T>> {
  const listing: Listing<T> = { items: [], unreadable: [] };
  const stop = new AbortController();
  let isWhole = false;
  using timeout = setTimeout(() => stop.abort(), TIMEOUT_MS);
  const put = (object: StoredObject): void => {
    timeout.refresh();
    try {
      if (typeof object.damaged === "string") throw new Error(object.damaged);
      const item = read(object);
      if (item !== undefined) listing.items.push(item);
    } catch (error) {
      listing.unreadable.push({ name: keyOf(object.metadata), reason: messageOf(error) });
    }
  };
  const synced = (): void => {
    isWhole = true;
    stop.abort();
  };
  await store.listAndWatch(
    kind,
    { fields },
    { begin() {}, put, remove() {}, synced },
    AbortSignal.any([signal, stop.signal]),
  );
  if (isWhole) return listing;
  throw new StoreError("unavailable", `no list of ${kind.plural} came in ${TIMEOUT_MS / 1000} s; check the connection`);
}
