import type { Kind, Patch, StoredObject } from "../port.ts";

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
