import { randomUUID } from "node:crypto";
import { rmSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { isNameable, keyOf, missing, refuseBadName, requireVersion, storedObject } from "../object.ts";
import { type Kind, type Ref, type Store, type StoredObject, StoreError } from "../port.ts";
import { fileOf, folderOf, readObject, refsIn, removeFile, statOf, timestamp, writeJson } from "./files.ts";
import { follow } from "./follow.ts";
import { patched } from "./merge.ts";
import { locked, prepare } from "./root.ts";

const EVENT_LIFETIME_MS = 3_600_000;
const MOST_EVENTS = 500;

/** A store in a directory, shared by the processes of one machine. */
export async function openDirectory(root: string): Promise<Store> {
  await prepare(root);

  function find(kind: Kind, ref: Ref): StoredObject | undefined {
    const object = isNameable(ref) ? readObject(folderOf(root, kind), ref) : undefined;
    if (typeof object?.damaged === "string") throw new StoreError("unavailable", object.damaged);
    return object;
  }

  function current(kind: Kind, ref: Ref, resourceVersion?: string): StoredObject {
    const object = find(kind, ref);
    if (!object) throw missing(kind, ref);
    if (resourceVersion && resourceVersion !== object.metadata.resourceVersion) {
      throw new StoreError("conflict", `${kind.kind} ${keyOf(ref)} has changed since it was read`);
    }
    return object;
  }

  /** As on Kubernetes, a write that changes nothing leaves the version as it is. */
  function save(kind: Kind, draft: unknown, old?: StoredObject): StoredObject {
    const { data, error } = storedObject.safeParse(JSON.parse(JSON.stringify(draft)));
    if (!data)
      throw new StoreError("refused", `${error.issues[0]?.path.join(".")} of a ${kind.kind} has the wrong type`);
    const { uid = randomUUID(), creationTimestamp = timestamp(new Date()), resourceVersion } = old?.metadata ?? {};
    const metadata = { ...data.metadata, uid, creationTimestamp, resourceVersion };
    const object = { apiVersion: kind.apiVersion, kind: kind.kind, ...data, metadata };
    if (isDeepStrictEqual(object, old)) return object;
    metadata.resourceVersion = versionAfter(resourceVersion);
    writeJson(fileOf(folderOf(root, kind), metadata), object);
    return object;
  }

  return {
    registersNodes: false,
    namespace: "podwire",
    get: (kind, ref) => locked(root, () => find(kind, ref)),
    follow: (kind, fields, follower, signal) => follow(root, kind, fields, follower, signal),
    create: (kind, object) =>
      locked(root, () => {
        const folder = folderOf(root, kind);
        refuseBadName(kind, object.metadata);
        if (statOf(fileOf(folder, object.metadata))) {
          throw new StoreError("conflict", `${kind.kind} ${keyOf(object.metadata)} already exists`);
        }
        if (kind.kind === "Event") expireEvents(folder);
        return save(kind, object);
      }),
    replace: (kind, object) =>
      locked(root, () => {
        requireVersion(kind, object.metadata, object.metadata.resourceVersion);
        const old = current(kind, object.metadata, object.metadata.resourceVersion);
        return save(kind, { ...object, status: old.status }, old);
      }),
    patch: (kind, ref, patch) =>
      locked(root, () => {
        const old = current(kind, ref);
        return save(kind, patched(kind, old, patch), old);
      }),
    delete: (kind, ref, resourceVersion) =>
      locked(root, () => {
        requireVersion(kind, ref, resourceVersion);
        current(kind, ref, resourceVersion);
        removeFile(fileOf(folderOf(root, kind), ref));
      }),
    close() {},
  };
}

/** The time in microseconds, which needs no counter that could be lost, and still grows if the clock is set back. */
function versionAfter(previous: string | undefined): string {
  const now = Math.floor((performance.timeOrigin + performance.now()) * 1000);
  const next = Number(previous) + 1;
  return String(Number.isSafeInteger(next) && next > now ? next : now);
}

/** Kubernetes expires Events, so their writers never remove them. */
function expireEvents(folder: string): void {
  refsIn(folder)
    .map((ref) => fileOf(folder, ref))
    .map((path) => ({ path, age: Date.now() - Number(statOf(path)?.mtimeMs ?? 0) }))
    .sort((a, b) => a.age - b.age)
    .filter(({ age }, newer) => age > EVENT_LIFETIME_MS || newer >= MOST_EVENTS - 1)
    .forEach(({ path }) => void rmSync(path, { force: true }));
}
