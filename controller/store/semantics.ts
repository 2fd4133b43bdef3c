// What the API server does to objects, for the backends that only keep them.

import { randomUUID } from "node:crypto";
import { type Kind, keyOf, type Patch, type Ref, type StoredObject, storedObject, timestamp } from "../api/object.ts";
import { matches } from "../api/selector.ts";
import { type Filter, StoreError } from "./index.ts";
import { missing } from "./names.ts";

export const MAX_OBJECT = 2 ** 20;
export const MAX_OBJECT_DEPTH = 64;
export const EVENT_LIFETIME_MS = 3_600_000;

/** The object that a write leaves, still at the old one's version. It equals the old one if nothing changes. */
export function revised(kind: Kind, draft: unknown, old?: StoredObject): StoredObject {
  const { data, error } = storedObject.safeParse(JSON.parse(JSON.stringify(draft)));
  if (!data) throw new StoreError("refused", `${error.issues[0]?.path.join(".")} of a ${kind.kind} has the wrong type`);
  const { uid = randomUUID(), creationTimestamp = timestamp(new Date()), resourceVersion } = old?.metadata ?? {};
  const metadata = { ...data.metadata, uid, creationTimestamp, resourceVersion };
  return { apiVersion: kind.apiVersion, kind: kind.kind, ...data, metadata };
}

/** The object that a write is meant for, which must exist and, if a version is named, be at it. */
export function expected(kind: Kind, ref: Ref, found: StoredObject | undefined, version?: string): StoredObject {
  if (!found) throw missing(kind, ref);
  if (version && version !== found.metadata.resourceVersion) throw conflict(kind, ref);
  return found;
}

export const conflict = (kind: Kind, ref: Ref): StoreError =>
  new StoreError("conflict", `${kind.kind} ${keyOf(ref)} has changed since it was read`);

export const taken = (kind: Kind, ref: Ref): StoreError =>
  new StoreError("conflict", `${kind.kind} ${keyOf(ref)} already exists`);

/** Checks a value that was found under `ref`. */
export function asObject(value: unknown, ref: Ref): StoredObject {
  const { data: object, error } = storedObject.safeParse(value);
  if (!object) throw new Error(`${error.issues[0]?.path.join(".") || "the object"} is missing or of the wrong type`);
  if (keyOf(object.metadata) !== keyOf(ref)) throw new Error(`its metadata does not name ${keyOf(ref)}`);
  return object;
}

export function passes(object: StoredObject, { fields = {}, labels }: Filter): boolean {
  const fieldAt = (path: string): unknown =>
    path.split(".").reduce<unknown>((value, key) => (isRecord(value) ? value[key] : undefined), object);
  return (
    Object.entries(fields).every(([path, value]) => String(fieldAt(path) ?? "") === value) &&
    matches(labels, object.metadata.labels ?? {})
  );
}

export function isDeeperThan(levels: number, value: unknown): boolean {
  if (typeof value !== "object" || value === null) return false;
  return levels === 0 || Object.values(value).some((part) => isDeeperThan(levels - 1, part));
}

/** `PLURAL[.GROUP]`. */
export function collectionOf({ apiVersion, plural }: Kind): string {
  return apiVersion.includes("/") ? `${plural}.${apiVersion.split("/")[0]}` : plural;
}

/** Applies a patch as the API server would. The result has yet to be checked. */
export function patched(kind: Kind, object: StoredObject, { annotations, status }: Patch): unknown {
  const old = isRecord(object.status) ? object.status.conditions : undefined;
  const conditions =
    kind.kind === "Node" && Array.isArray(old) && Array.isArray(status?.conditions)
      ? mergeByType(old, status.conditions)
      : status?.conditions;
  const merged = merge(object.metadata.annotations, annotations ?? {});
  // Kubernetes keeps no empty map of annotations.
  const metadata = {
    ...object.metadata,
    annotations: isRecord(merged) && Object.keys(merged).length > 0 ? merged : undefined,
  };
  return { ...object, metadata, status: status ? merge(object.status, { ...status, conditions }) : object.status };
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** RFC 7386. */
function merge(target: unknown, change: unknown): unknown {
  if (!isRecord(change)) return change;
  const fields = new Map(Object.entries(isRecord(target) ? target : {}));
  for (const [key, value] of Object.entries(change)) {
    if (value === null) fields.delete(key);
    else if (value !== undefined) fields.set(key, merge(fields.get(key), value));
  }
  return Object.fromEntries(fields);
}

function mergeByType(old: unknown[], changes: unknown[]): unknown[] {
  const byType = new Map<unknown, unknown>();
  for (const item of [...old, ...changes]) {
    const type = isRecord(item) ? item.type : item;
    byType.set(type, merge(byType.get(type), item));
  }
  return [...byType.values()];
}
