import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import * as z from "zod/mini";
import { NETWORKS, POOLS } from "../../api/index.ts";
import { FINALIZER, type NetworkWithStatus } from "../../api/network.ts";
import { timestamp } from "../../api/object.ts";
import type { Informer } from "../../runtime/informer.ts";
import { type Store, StoreError } from "../../store/index.ts";
import type { ManagerInformers } from "../sync/informers.ts";
import type { Write } from "../sync/writes.ts";
import type { NetworkPlan, NetworkStatus } from "./plan.ts";

export function poolWrites({ pools, orphans }: NetworkPlan, { pools: informer }: ManagerInformers): Write[] {
  return [
    ...pools.map(({ name, signature, spec, exists }): Write => {
      const metadata = { name, annotations: { [ANNOTATION.configured]: signature } };
      const send = (store: Store, resourceVersion: string): Promise<unknown> =>
        exists
          ? store.replace(POOLS, { metadata: { ...metadata, resourceVersion }, spec })
          : store.create(POOLS, { metadata, spec });
      return { action: `write pool ${name} for ${signature}`, informer, name, send };
    }),
    ...orphans.map(({ name }): Write => {
      const send = (store: Store, version: string): Promise<unknown> => store.delete(POOLS, { name }, version);
      return { action: `free pool ${name}`, informer, name, send };
    }),
  ];
}

export function statusWrites(planned: NetworkStatus, informer: Informer<NetworkWithStatus>): Write[] {
  const { network, number, attachments, problem } = planned;
  const { name } = network;
  const old = informer.get(name)?.status;
  const [status, message] = [problem ? "False" : "True", problem ?? "pods can join"];
  const [before] = old?.conditions ?? [];
  const isUrgent = old?.number !== number || before?.message !== message;
  if (!isUrgent && old?.attachments === attachments) return [];
  const lastTransitionTime = before?.status === status ? before.lastTransitionTime : timestamp(new Date());
  const conditions = [{ type: "Ready", status, reason: problem ? "NotReady" : "Ready", message, lastTransitionTime }];
  const send = (store: Store): Promise<unknown> =>
    store.patch(NETWORKS, { name }, { status: { number: number ?? null, attachments, conditions } });
  return [{ action: `update the status of Network ${name}`, routine: true, isUrgent, informer, name, send }];
}

/**
 * Adds or removes the finalizer. It is there only while needed, so an unused Network can be deleted with no controller
 * running.
 */
export function finalizerWrites({ network, inUse }: NetworkStatus, informer: Informer<NetworkWithStatus>): Write[] {
  const { name, guarded, deleting } = network;
  if (inUse === guarded || (inUse && deleting)) return [];
  async function send(store: Store): Promise<unknown> {
    const stored = await store.get(NETWORKS, { name });
    if (!stored) throw new StoreError("missing", "it is gone");
    const { finalizers = [] } = z.object({ finalizers: z.optional(z.array(z.string())) }).parse(stored.metadata);
    const others = finalizers.filter((finalizer) => finalizer !== FINALIZER);
    const metadata = { ...stored.metadata, finalizers: inUse ? [...others, FINALIZER] : others };
    return store.replace(NETWORKS, { ...stored, metadata });
  }
  return [{ action: `mark Network ${name} as ${inUse ? "in use" : "unused"}`, informer, name, send }];
}
