import { rmSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { isNameable, type Kind, type Ref, type StoredObject } from "../../api/object.ts";
import { type Store, StoreError } from "../index.ts";
import { refuseBadName, requireVersion } from "../names.ts";
import { EVENT_LIFETIME_MS, expected, patched, revised, taken } from "../semantics.ts";
import { fileOf, folderOf, readObject, refsIn, removeFile, statOf, writeJson } from "./files.ts";
import { locked, prepare } from "./root.ts";
import { listAndWatch } from "./watch.ts";

const MAX_EVENTS = 500;

/** A store in a directory, shared by the processes of one machine. */
export async function openDirectory(root: string): Promise<Store> {
  await prepare(root);

  function find(kind: Kind, ref: Ref): StoredObject | undefined {
    const object = isNameable(ref) ? readObject(folderOf(root, kind), ref) : undefined;
    if (typeof object?.damaged === "string") throw new StoreError("unavailable", object.damaged);
    return object;
  }

  function current(kind: Kind, ref: Ref, resourceVersion?: string): StoredObject {
    return expected(kind, ref, find(kind, ref), resourceVersion);
  }

  /** As on Kubernetes, a write that changes nothing leaves the version as it is. */
  function save(kind: Kind, draft: unknown, old?: StoredObject): StoredObject {
    const object = revised(kind, draft, old);
    const { metadata } = object;
    if (isDeepStrictEqual(object, old)) return object;
    metadata.resourceVersion = versionAfter(metadata.resourceVersion);
    writeJson(fileOf(folderOf(root, kind), metadata), object);
    return object;
  }

  return {
    registersNodes: false,
    namespace: "podwire",
    get: (kind, ref) => locked(root, () => find(kind, ref)),
    listAndWatch: (kind, filter, handler, signal) => listAndWatch(root, kind, filter, handler, signal),
    create: (kind, object) =>
      locked(root, () => {
        const folder = folderOf(root, kind);
        refuseBadName(kind, object.metadata);
        if (statOf(fileOf(folder, object.metadata))) throw taken(kind, object.metadata);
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

/**
 * The next resourceVersion: the time in microseconds, which needs no counter that could be lost, and still grows if the
 * clock is set back.
 */
function versionAfter(previous: string | undefined): string {
  const now = Math.floor((performance.timeOrigin + performance.now()) * 1000);
  const next = Number(previous) + 1;
  return String(Number.isSafeInteger(next) && next > now ? next : now);
}

/** Deletes old Events, as Kubernetes does: their writers never delete them. */
function expireEvents(folder: string): void {
  refsIn(folder)
    .map((ref) => fileOf(folder, ref))
    .map((path) => ({ path, age: Date.now() - Number(statOf(path)?.mtimeMs ?? 0) }))
    .sort((a, b) => a.age - b.age)
    .filter(({ age }, newer) => age > EVENT_LIFETIME_MS || newer >= MAX_EVENTS - 1)
    .forEach(({ path }) => void rmSync(path, { force: true }));
}
