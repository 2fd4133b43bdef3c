import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import type { StoredObject } from "./object.ts";
import type { Labels } from "./selector.ts";

export interface Namespace {
  name: string;
  labels: Labels;
  /** The pool that its pods draw on, unless they name one. */
  pool?: string;
  /** As it was written, but for case and spaces. Anything but "audit" enforces. */
  policyMode?: string;
}

export function readNamespace({ metadata }: StoredObject): Namespace {
  const policyMode = metadata.annotations?.[ANNOTATION.policyMode]?.trim().toLowerCase() || undefined;
  return { name: metadata.name, labels: metadata.labels ?? {}, pool: poolNamedBy(metadata), policyMode };
}

export function poolNamedBy({ annotations }: StoredObject["metadata"]): string | undefined {
  return annotations?.[ANNOTATION.pool]?.trim().toLowerCase() || undefined;
}

/** Its labels as a policy sees them. Kubernetes gives every namespace one with its name; other stores do not. */
export const labelsOfNamespace = ({ name, labels }: Namespace): Labels => ({
  ...labels,
  "kubernetes.io/metadata.name": name,
});

/** The names of those in audit mode. */
export function auditedAmong(namespaces: Namespace[]): string[] {
  return namespaces.flatMap(({ name, policyMode }) => (policyMode === "audit" ? name : []));
}
