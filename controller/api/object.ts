// What all stored objects have in common: their kind, name and metadata.
import * as z from "zod/mini";

/** A type of object in the cluster store, named as Kubernetes names it. */
export interface Kind {
  apiVersion: string;
  kind: string;
  plural: string;
}

/** An object as it is stored. Only its metadata is checked here; whoever reads the rest validates it. */
export interface StoredObject {
  metadata: {
    name: string;
    namespace?: string;
    uid?: string;
    resourceVersion?: string;
    creationTimestamp?: string;
    labels?: Record<string, string>;
    annotations?: Record<string, string>;
  };
  [field: string]: unknown;
}

export interface Ref {
  name: string;
  namespace?: string;
}

/** A change to parts of an object that leaves the rest to its other writers. */
export interface Patch {
  /** Null removes an annotation. */
  annotations?: Record<string, string | null>;
  /** Merged field by field; null removes a field. A Node's conditions merge by type, and other lists are replaced. */
  status?: Record<string, unknown>;
}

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

/** In whole seconds, as Kubernetes writes it. */
export function timestamp(date: Date): string {
  return date.toISOString().replace(/\.\d+Z$/, "Z");
}
