// The cluster's part of a report. Each object is cut down to chosen fields: an annotation, a variable or an argument
// of someone else's may hold anything.

import * as z from "zod/mini";
import { BGP_PEERS, BLOCKS, EVENTS, NETWORKS, NODES, POOLS } from "../../api/index.ts";
import type { Kind, StoredObject } from "../../api/object.ts";
import { NETWORK_POLICIES } from "../../api/policy/network-policy.ts";
import { listClusterPolicies } from "../cluster/cluster-policies.ts";
import type { List } from "../cluster/listing.ts";
import type { Parts } from "./parts.ts";

const MAX_EVENTS = 2000;
const any = z.optional(z.unknown());
const whole = z.object({ spec: any, status: any });
const node = z.object({
  spec: z.optional(z.object({ podCIDRs: any, taints: any })),
  status: z.optional(z.object({ addresses: any, conditions: any, nodeInfo: any })),
});
const event = z.object({
  lastTimestamp: z.nullish(z.string()),
  ...{ type: any, reason: z.string(), count: any, message: any, involvedObject: any },
  source: z.optional(z.object({ component: z.optional(z.string()) })),
});

const KINDS: [Kind, z.ZodMiniType<object>][] = [
  [POOLS, whole],
  [BLOCKS, whole],
  [NETWORKS, whole],
  [BGP_PEERS, whole],
  [NETWORK_POLICIES, whole],
  [NODES, node],
];

export async function collectCluster(parts: Parts, list: List): Promise<void> {
  const objects = KINDS.map(([kind, schema]) =>
    parts.add(`${kind.plural}.json`, () =>
      list(kind, (object) => ({ metadata: metadataOf(object), ...schema.parse(object) })),
    ),
  );
  const events = parts.add("events.json", async () => {
    const { items } = await list(EVENTS, (object) => [event.parse(object)].find(isAboutTheNetwork));
    return items.sort((a, b) => ((a.lastTimestamp ?? "") < (b.lastTimestamp ?? "") ? -1 : 1)).slice(-MAX_EVENTS);
  });
  const clusterPolicies = parts.add("clusternetworkpolicies.json", async () => {
    const items = await listClusterPolicies(list, (object) => ({
      metadata: metadataOf(object),
      ...whole.parse(object),
    }));
    if (!items) throw new Error("these credentials may not list them");
    return { items };
  });
  await Promise.all([...objects, clusterPolicies, events]);
}

function metadataOf({
  metadata: { name, namespace, creationTimestamp, labels, annotations = {} },
}: StoredObject): object {
  const own = Object.entries(annotations).filter(([key]) => key.startsWith("podwire.io/"));
  return { name, namespace, creationTimestamp, labels, annotations: Object.fromEntries(own) };
}

const isAboutTheNetwork = ({ source, reason }: z.output<typeof event>): boolean =>
  source?.component?.startsWith("podwire") || ["FailedCreatePodSandBox", "NetworkNotReady"].includes(reason);
