// The errors that every backend returns for a bad name or a missing version.

import { isNameable, type Kind, keyOf, NAME_RULE, type Ref } from "../api/object.ts";
import { StoreError } from "./index.ts";

/** Rejects an invalid name for an object that is to be created. */
export function refuseBadName(kind: Kind, ref: Ref): void {
  if (isNameable(ref)) return;
  throw new StoreError("refused", `${JSON.stringify(keyOf(ref))} cannot name a ${kind.kind}; ${NAME_RULE}`);
}

/** Reports an invalid name as "missing", since no such object can exist. */
export function requireName(kind: Kind, ref: Ref): Ref {
  if (isNameable(ref)) return ref;
  throw missing(kind, ref);
}

export function missing(kind: Kind, ref: Ref): StoreError {
  return new StoreError("missing", `there is no ${kind.kind} ${JSON.stringify(keyOf(ref))}`);
}

/** Rejects a write with no resourceVersion, which Kubernetes would take as unconditional. */
export function requireVersion(kind: Kind, ref: Ref, resourceVersion: string | undefined): void {
  if (!resourceVersion)
    throw new StoreError("refused", `a write to ${kind.kind} ${keyOf(ref)} names no resourceVersion`);
}
