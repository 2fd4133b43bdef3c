import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { addressPerFamily } from "@podwire/shared/contracts/schemas";
import { type Address, AddressError } from "@podwire/shared/ip";
import * as z from "zod/mini";
import { poolNamedBy } from "./namespace.ts";
import type { StoredObject } from "./object.ts";
import { parse } from "./parse.ts";
import { isOnPodNetwork, type PodObject } from "./pod.ts";

/** A pod that asks for static or sticky addresses. */
export interface ClaimingPod {
  namespace: string;
  name: string;
  uid?: string;
  created: string;
  node?: string;
  pool?: string;
  /** Static addresses. Without any, the pod is sticky. */
  addresses: Address[];
  /** The addresses that it has now. */
  running: Address[];
  /** The owner that it names, which `whyNotMember` checks: whoever makes a pod can name any. */
  statefulSet?: string;
  ownerUid?: string;
  problem?: string;
}

export interface StatefulSet {
  uid?: string;
  /** The ordinals of its pods: from `start`, and below `end`. */
  start: number;
  end: number;
}

const setSchema = z.object({
  spec: z.object({ replicas: z.optional(z.int()), ordinals: z.optional(z.object({ start: z.optional(z.int()) })) }),
});

/**
 * Reads a pod's request for static or sticky addresses. Undefined if it makes none, so the controller does not cache
 * it.
 */
export function claimingPodOf(object: PodObject): ClaimingPod | undefined {
  const { metadata, node, owner, addresses: running } = object;
  const { name, namespace = "", uid, creationTimestamp: created = "", annotations } = metadata;
  const ip = annotations?.[ANNOTATION.ip]?.trim();
  if (!ip && annotations?.[ANNOTATION.sticky]?.trim().toLowerCase() !== "true") return undefined;
  if (!isOnPodNetwork(object)) return undefined;
  const pod = { namespace, name, uid, created, node, pool: poolNamedBy(metadata), addresses: [], running };
  if (!ip) {
    return owner
      ? { ...pod, statefulSet: owner.name, ownerUid: owner.uid }
      : { ...pod, problem: `${ANNOTATION.sticky} is for pods of a StatefulSet` };
  }
  try {
    return { ...pod, addresses: addressPerFamily(ip) };
  } catch (error) {
    if (!(error instanceof AddressError)) throw error;
    return { ...pod, problem: `${ANNOTATION.ip}: ${error.message}` };
  }
}

export function readStatefulSet(object: StoredObject): StatefulSet {
  const { replicas = 1, ordinals } = parse(setSchema, object).spec;
  const start = ordinals?.start ?? 0;
  return { uid: object.metadata.uid, start, end: start + replicas };
}

/**
 * A pod's StatefulSet ordinal. Undefined unless the name is exactly one that the set would give: `db-7`, and not
 * `db-07` or `db-7e0`.
 */
export function ordinalOf(pod: string, set: string): number | undefined {
  const suffix = pod.startsWith(`${set}-`) ? pod.slice(set.length + 1) : "";
  return /^(0|[1-9]\d{0,9})$/.test(suffix) ? Number(suffix) : undefined;
}

/** Why a sticky pod is not one of `set`, the StatefulSet of the name that it gives. */
export function whyNotMember(pod: ClaimingPod, set: StatefulSet | undefined): string | undefined {
  const { name, statefulSet = "", ownerUid } = pod;
  const owner = `its owner, StatefulSet ${statefulSet},`;
  const fix = `${ANNOTATION.sticky} is for the pods that an apps/v1 StatefulSet makes`;
  if (!set) return `${owner} does not exist; ${fix}`;
  // Kubernetes refuses a reference with no uid, so only another store can hold one.
  if (ownerUid !== undefined && ownerUid !== set.uid) return `${owner} has another uid than the pod gives; ${fix}`;
  return ordinalOf(name, statefulSet) === undefined ? `${owner} has no pod of this name; ${fix}` : undefined;
}
