import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { addressPerFamily } from "@podwire/shared/contracts/schemas";
import { Address, AddressError } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { StoredObject } from "../store/port.ts";
import { poolNamedBy } from "./namespace.ts";
import { parse } from "./parse.ts";
import { hasEnded } from "./pod.ts";

/** A pod that asks for static or sticky addresses. */
export interface Claimant {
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
  statefulSet?: string;
  problem?: string;
}

export interface StatefulSet {
  /** The ordinals of its pods: from `start`, and below `end`. */
  start: number;
  end: number;
}

const podSchema = z.object({
  metadata: z.object({ ownerReferences: z.optional(z.array(z.object({ kind: z.string(), name: z.string() }))) }),
  spec: z.object({ nodeName: z.optional(z.string()), hostNetwork: z.optional(z.boolean()) }),
  status: z.optional(
    z.object({ phase: z.optional(z.string()), podIPs: z.optional(z.array(z.object({ ip: z.string() }))) }),
  ),
});

const setSchema = z.object({
  spec: z.object({ replicas: z.optional(z.int()), ordinals: z.optional(z.object({ start: z.optional(z.int()) })) }),
});

/** Undefined for every other pod, so that the controller keeps none of those. */
export function readClaimant(object: StoredObject): Claimant | undefined {
  const { name, namespace = "", uid, creationTimestamp: created = "", annotations } = object.metadata;
  const ip = annotations?.[ANNOTATION.ip]?.trim();
  if (!ip && annotations?.[ANNOTATION.sticky]?.trim().toLowerCase() !== "true") return undefined;
  const { metadata, spec, status } = parse(podSchema, object);
  if (spec.hostNetwork || hasEnded(status?.phase)) return undefined;
  const running = status?.podIPs?.flatMap((entry) => Address.tryParse(entry.ip) ?? []) ?? [];
  const pool = poolNamedBy(object.metadata);
  const pod = { namespace, name, uid, created, node: spec.nodeName, pool, addresses: [], running };
  if (!ip) {
    const statefulSet = metadata.ownerReferences?.find(({ kind }) => kind === "StatefulSet")?.name;
    return statefulSet
      ? { ...pod, statefulSet }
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
  return { start, end: start + replicas };
}
