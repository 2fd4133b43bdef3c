import type { Kind, Ref } from "../../api/object.ts";

export function collectionPath({ apiVersion, plural }: Kind, namespace?: string): string {
  const root = apiVersion.includes("/") ? "/apis" : "/api";
  return `${root}/${apiVersion}${namespace ? `/namespaces/${namespace}` : ""}/${plural}`;
}

/** An object's URL path. The caller has checked the names, so they need no escaping. */
export function objectPath(kind: Kind, { name, namespace }: Ref): string {
  return `${collectionPath(kind, namespace)}/${name}`;
}
