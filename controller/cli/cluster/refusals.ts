// The refusals that concern pods. A cluster may have too many pods to list, so Events name the suspects, and each
// of those is then read, to see whether the refusal still stands.

import * as z from "zod/mini";
import type { Block } from "../../api/block.ts";
import { claimingPodOf } from "../../api/claiming-pod.ts";
import { EVENTS, NODES, PODS } from "../../api/index.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { keyOf, type StoredObject } from "../../api/object.ts";
import { isOnPodNetwork, parsePod } from "../../api/pod.ts";
import { ADDRESS_REFUSED } from "../../manager/plan/claims.ts";
import { ADDRESS_IGNORED, strayOf } from "../../manager/plan/strays.ts";
import { ifPermitted, type List } from "./listing.ts";

/** For each reason, the most pods that are read. Those with the latest Events come first. */
const MAX_PODS = 25;

/** What every runtime passes on from libcni. containerd 1.x asks for loopback first, which podwire also installs. */
const LIBCNI_NOT_FOUND = /failed to find plugin "(?:podwire|loopback)" in path \[([^\]]{1,200})\]/;

const eventSchema = z.object({
  involvedObject: z.object({ kind: z.literal("Pod"), namespace: z.string(), name: z.string(), uid: z.string() }),
  message: z.string(),
  lastTimestamp: z.string(),
});

export interface Refusal {
  kind: string;
  /** Of a pod, `namespace/name`. */
  name: string;
  reason: string;
  message: string;
}

/** Reads the refusals that still apply. Empty where the caller may not list Events or pods. */
export async function readRefusals(list: List, allBlocks: Block[]): Promise<Refusal[] | undefined> {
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

  const found = await ifPermitted(
    Promise.all([
      confirmed(list, ADDRESS_REFUSED, isWaiting),
      confirmed(list, ADDRESS_IGNORED, isStray),
      standing(list, "FailedCreatePodSandBox", pluginNotFound),
    ]),
  );
  return found && [...new Map(found.flat().map((refusal) => [`${refusal.reason} ${refusal.name}`, refusal])).values()];
}

/**
 * Names the node of a pod whose runtime looks for plugins where podwire is not, as Debian's containerd does. Such a
 * node is Ready, and only the kubelet's Event tells.
 */
function pluginNotFound(object: StoredObject, event: string): Refusal | undefined {
  const [, directory] = LIBCNI_NOT_FOUND.exec(event) ?? [];
  const pod = parsePod(object);
  if (!directory || !pod.node || !isOnPodNetwork(pod) || pod.addresses.length > 0) return undefined;
  const remedy =
    "give the runtime podwire's cniBinDir, by default /opt/cni/bin (for containerd, as bin_dir in /etc/containerd/config.toml), and restart it";
  const message = `no pod can start, since its runtime does not find podwire in ${directory}; ${remedy}`;
  return { kind: NODES.kind, name: pod.node, reason: "PluginNotFound", message };
}

/** The controller's refusals of that reason, in its own words. */
function confirmed(list: List, reason: string, stands: (pod: StoredObject) => boolean): Promise<Refusal[]> {
  return standing(list, reason, (pod, message) =>
    stands(pod) ? { kind: PODS.kind, name: keyOf(pod.metadata), reason, message } : undefined,
  );
}

/** What `judge` makes of each pod that has had an Event of that reason, and of its latest one's message. */
async function standing(
  list: List,
  reason: string,
  judge: (pod: StoredObject, message: string) => Refusal | undefined,
): Promise<Refusal[]> {
  const events = await list(EVENTS, (event) => eventSchema.safeParse(event).data, { reason });
  const latestFirst = events.items.sort((a, b) => b.lastTimestamp.localeCompare(a.lastTimestamp));
  const byPod = Map.groupBy(latestFirst, ({ involvedObject }) => involvedObject.uid);
  const latest = [...byPod.values()].flatMap(([event]) => event ?? []).slice(0, MAX_PODS);
  const refusals = latest.map(async ({ involvedObject: about, message }): Promise<Refusal[]> => {
    const read = (pod: StoredObject): Refusal | undefined =>
      pod.metadata.uid === about.uid ? judge(pod, message) : undefined;
    const fields = { "metadata.namespace": about.namespace, "metadata.name": about.name };
    return (await list(PODS, read, fields)).items;
  });
  return (await Promise.all(refusals)).flat();
}
