import * as z from "zod/mini";
import { type Kind, type Ref, type StoredObject, StoreError } from "../store/index.ts";

const optionalText = z.optional(z.string());
const texts = z.optional(z.record(z.string(), z.string()));

export const storedObject: z.ZodMiniType<StoredObject> = z.looseObject({
  metadata: z.looseObject({
    name: z.string(),
    namespace: optionalText,
    uid: optionalText,
    resourceVersion: optionalText,
    creationTimestamp: optionalText,
    labels: texts,
    annotations: texts,
  }),
});

/** `name`, or `namespace/name`. */
export function keyOf({ name, namespace }: Ref): string {
  return namespace ? `${namespace}/${name}` : name;
}

/** Whether `text` is a DNS subdomain, which is what Kubernetes demands of a name. It is safe in a path or a URL. */
export function isName(text: string): boolean {
  return text.length <= 253 && text.split(".").every((part) => /^[a-z0-9]([-a-z0-9]*[a-z0-9])?$/.test(part));
}

export function isNameable({ name, namespace }: Ref): boolean {
  return isName(name) && (!namespace || isName(namespace));
}

export const NAME_RULE = 'use lower-case letters, digits, "-" and ".", with a letter or digit at each end';

/** For an object that is to be made. */
export function refuseBadName(kind: Kind, ref: Ref): void {
  if (isNameable(ref)) return;
  throw new StoreError("refused", `${JSON.stringify(keyOf(ref))} cannot name a ${kind.kind}; ${NAME_RULE}`);
}

/** For an object that should exist, which none with a bad name does. */
export function requireName(kind: Kind, ref: Ref): Ref {
  if (isNameable(ref)) return ref;
  throw missing(kind, ref);
}

export function missing(kind: Kind, ref: Ref): StoreError {
  return new StoreError("missing", `there is no ${kind.kind} ${JSON.stringify(keyOf(ref))}`);
}

/** Kubernetes takes a write with no version as one with no condition. */
export function requireVersion(kind: Kind, ref: Ref, resourceVersion: string | undefined): void {
  if (!resourceVersion)
    throw new StoreError("refused", `a write to ${kind.kind} ${keyOf(ref)} names no resourceVersion`);
}
