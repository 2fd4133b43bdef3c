import { isDeepStrictEqual } from "node:util";
import * as z from "zod/mini";
import { isNameable, type Kind, type Ref, type StoredObject } from "../../api/object.ts";
import { type Store, StoreError } from "../index.ts";
import { refuseBadName, requireVersion } from "../names.ts";
import type { StoreOptions } from "../options.ts";
import { conflict, EVENT_LIFETIME_MS, expected, patched, revised, taken } from "../semantics.ts";
import { Gateway } from "./gateway.ts";
import { decode, encode, header, keyFor } from "./keys.ts";
import { listAndWatch, page } from "./watch.ts";

/**
 * How often to probe the member with a read. A hung member looks like a quiet watch, so a failed read fails the watches
 * over.
 */
const HEARTBEAT_MS = 10_000;
const MAX_PATCH_ATTEMPTS = 16;
/** The revision of a key that does not exist. */
const ABSENT = "0";

const outcome = z.object({ header, succeeded: z.optional(z.boolean()) });
const lease = z.object({ header, ID: z.string() });

/** A store in etcd 3, for clusters without Kubernetes. */
export function openEtcd(members: string[], options: StoreOptions): Store {
  const gateway = new Gateway(members, options);
  const heartbeat = setInterval(() => {
    // The watches report the failure, if no other member serves them.
    gateway.read({ path: "kv/range", body: { key: btoa("/podwire/") }, answer: page }).catch(() => {});
  }, HEARTBEAT_MS).unref();

  async function get(kind: Kind, ref: Ref): Promise<StoredObject | undefined> {
    if (!isNameable(ref)) return undefined;
    const [found] = (await gateway.read({ path: "kv/range", body: { key: keyFor(kind, ref) }, answer: page })).kvs;
    const object = found && decode(found);
    if (typeof object?.damaged === "string") throw new StoreError("unavailable", object.damaged);
    return object;
  }

  /** Does `operation` if the key is still at `version`, and then gives the new revision. */
  async function ifAt(key: string, version: string, operation: object): Promise<string | undefined> {
    const body = { compare: [{ key, target: "MOD", result: "EQUAL", mod_revision: version }], success: [operation] };
    const { succeeded, header } = await gateway.write({ path: "kv/txn", body, answer: outcome });
    return succeeded ? header.revision : undefined;
  }

  /** Undefined on a write conflict. */
  async function save(kind: Kind, draft: unknown, old?: StoredObject): Promise<StoredObject | undefined> {
    const object = revised(kind, draft, old);
    if (isDeepStrictEqual(object, old)) return object;
    const key = keyFor(kind, object.metadata);
    const put = { key, value: encode(object), lease: kind.kind === "Event" ? await expiry() : undefined };
    const resourceVersion = await ifAt(key, old?.metadata.resourceVersion ?? ABSENT, { request_put: put });
    return resourceVersion ? { ...object, metadata: { ...object.metadata, resourceVersion } } : undefined;
  }

  /** Gives Events a TTL, as Kubernetes does: their writers never delete them. */
  async function expiry(): Promise<string> {
    return (await gateway.read({ path: "lease/grant", body: { TTL: EVENT_LIFETIME_MS / 1000 }, answer: lease })).ID;
  }

  return {
    registersNodes: false,
    namespace: "podwire",
    get,
    listAndWatch: (kind, filter, handler, signal) => listAndWatch(gateway, kind, filter, handler, signal),
    async create(kind, object) {
      refuseBadName(kind, object.metadata);
      return (await save(kind, object)) ?? Promise.reject(taken(kind, object.metadata));
    },
    async replace(kind, object) {
      const { metadata } = object;
      requireVersion(kind, metadata, metadata.resourceVersion);
      const old = expected(kind, metadata, await get(kind, metadata), metadata.resourceVersion);
      return (await save(kind, { ...object, status: old.status }, old)) ?? Promise.reject(conflict(kind, metadata));
    },
    async patch(kind, ref, patch) {
      for (let attempt = 0; attempt < MAX_PATCH_ATTEMPTS; attempt++) {
        const old = expected(kind, ref, await get(kind, ref));
        const saved = await save(kind, patched(kind, old, patch), old);
        if (saved) return saved;
      }
      throw conflict(kind, ref);
    },
    async delete(kind, ref, resourceVersion) {
      requireVersion(kind, ref, resourceVersion);
      expected(kind, ref, await get(kind, ref), resourceVersion);
      const key = keyFor(kind, ref);
      if (!(await ifAt(key, resourceVersion, { request_delete_range: { key } }))) throw conflict(kind, ref);
    },
    close() {
      clearInterval(heartbeat);
      gateway.close();
    },
  };
}
