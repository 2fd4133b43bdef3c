// The refusals that concern pods. A cluster may have too many pods to list, so the controller's Events name the
// suspects, and each of those is then read, to see whether the refusal still stands.

import * as z from "zod/mini";
import type { Block } from "../../api/block.ts";
import { claimingPodOf } from "../../api/claiming-pod.ts";
import { EVENTS, PODS } from "../../api/index.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { keyOf, type StoredObject } from "../../api/object.ts";
import { parsePod } from "../../api/pod.ts";
import { ADDRESS_REFUSED } from "../../manager/plan/claims.ts";
import { ADDRESS_IGNORED, strayOf } from "../../manager/plan/strays.ts";
import { ifPermitted, type List } from "./listing.ts";

/** For each reason, the most pods that are read. Those with the latest Events come first. */
const MAX_PODS = 25;

const eventSchema = z.object({
  involvedObject: z.object({ kind: z.literal("Pod"), namespace: z.string(), name: z.string(), uid: z.string() }),
  message: z.string(),
  lastTimestamp: z.string(),
});

export interface Refusal {
  kind: string;
  /** `namespace/name`. */
  name: string;
  reason: string;
  message: string;
}

/** Reads the refusals that still apply. Empty where the caller may not list Events or pods. */
export async function readRefusals(list: List, allBlocks: Block[]): Promise<Refusal[]> {
  const blocks = allBlocks.filter((block) => !isOfNetwork(block));
  const isStray = (pod: StoredObject): boolean =>
    strayOf(parsePod(pod), (name) => blocks.filter(({ node }) => node === name)) !== undefined;

  function isWaiting(object: StoredObject): boolean {
    const pod = claimingPodOf(parsePod(object));
    if (!pod || pod.running.length > 0) return false;
    const own = blocks.filter(
      ({ claim, node, phase }) =>
        claim?.namespace === pod.namespace && claim.pod === pod.name && node === pod.node && phase === "Active",
    );
    return own.length < Math.max(pod.addresses.length, 1);
  }

  const found = await Promise.all([
    confirmed(list, ADDRESS_REFUSED, isWaiting),
    confirmed(list, ADDRESS_IGNORED, isStray),
  ]);
  return found.flat();
}

async function confirmed(list: List, reason: string, stands: (pod: StoredObject) => boolean): Promise<Refusal[]> {
  const events = await ifPermitted(list(EVENTS, (event) => eventSchema.safeParse(event).data, { reason }));
  const latestFirst = events?.items.sort((a, b) => b.lastTimestamp.localeCompare(a.lastTimestamp)) ?? [];
  const byPod = Map.groupBy(latestFirst, ({ involvedObject }) => involvedObject.uid);
  const latest = [...byPod.values()].flatMap(([event]) => event ?? []).slice(0, MAX_PODS);
  const refusals = latest.map(async ({ involvedObject: about, message }): Promise<Refusal[]> => {
    const read = (pod: StoredObject): Refusal | undefined =>
      pod.metadata.uid === about.uid && stands(pod)
        ? { kind: PODS.kind, name: keyOf(about), reason, message }
        : undefined;
    const fields = { "metadata.namespace": about.namespace, "metadata.name": about.name };
    return (await ifPermitted(list(PODS, read, fields)))?.items ?? [];
  });
  return (await Promise.all(refusals)).flat();
}
