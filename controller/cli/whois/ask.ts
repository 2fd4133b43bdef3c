import { type AllocationRecords, networksDirectory, readAllocations } from "@podwire/cni";
import { messageOf } from "@podwire/shared/system/text";
import { PODS } from "../../api/index.ts";
import { keyOf, type StoredObject } from "../../api/object.ts";
import type { Pool } from "../../api/pool.ts";
import type { Fields } from "../../store/index.ts";
import { ifPermitted, withCluster } from "../cluster/listing.ts";
import type { Access, ClientConfig } from "../cluster/settings.ts";
import { readSnapshot, type Snapshot } from "../cluster/snapshot.ts";
import { Unanswered } from "../cluster/unanswered.ts";
import { decodeRing, MAX_RING_IDS, podsPrefix } from "../plan/rings.ts";
import type { Answer } from "./answer.ts";
import {
  type Holder,
  heldDuring,
  holdersOfPod,
  holdersOnNode,
  isAskedFor,
  mergeHolders,
  vetHolders,
} from "./holders.ts";
import { findMatches, type Match } from "./match.ts";
import type { Query, Window } from "./query.ts";
import { askNodes } from "./remote.ts";

const MAX_IGNORED_NOTES = 10;

/** Answers a query. With a `failure`, nothing was found and the cluster might have known. */
export async function ask(
  client: ClientConfig,
  query: Query,
  window?: Window,
  nodes?: string[],
): Promise<Answer & { failure?: string }> {
  if (!window) return askPresent(client, query);
  const records = nodes ? undefined : readNode(client.stateDir, true);
  if (records) return askPast(records, client.node, query, window);
  if (client.node && !nodes) return askPast({ all: [], skipped: 0 }, client.node, query, window);
  return askNodes(client.access, { query, window, nodes }).catch((cause) => {
    if (!(cause instanceof Unanswered) || nodes) throw cause;
    throw new Unanswered(`${client.stateDir} holds no history, and no node can be asked: ${cause.message}`, { cause });
  });
}

/** Answers from this node's history. The cluster is left out: a block may have changed hands since. */
function askPast(records: AllocationRecords, node: string | undefined, query: Query, window: Window): Answer {
  const holders = heldDuring(records.all.flatMap(holdersOnNode), window).filter((holder) => isAskedFor(query, holder));
  const matches = holders.map(({ address, ...holder }): Match => ({ address, use: "pod", node, ...holder }));
  const notes = records.skipped > 0 ? [`skipped ${records.skipped} damaged or newer lines of the history`] : [];
  if (matches.length === 0) {
    const [oldest] = records.all.flatMap(({ until }) => until ?? []).sort();
    notes.push(
      `this node remembers no such holder${oldest ? `; its history begins with a pod that left at ${oldest}` : ""}`,
    );
  }
  return { matches, notes };
}

async function askPresent(
  { access, stateDir, node }: ClientConfig,
  query: Query,
): Promise<Answer & { failure?: string }> {
  const notes: string[] = [];
  const noting = (error: unknown): undefined => {
    if (!(error instanceof Unanswered)) throw error;
    notes.push(error.message);
  };
  const [records, cluster] = await Promise.all([
    Promise.try(() => readNode(stateDir, false)).catch(noting),
    readCluster(access, query).catch(noting),
  ]);
  const local = records?.all.flatMap(holdersOnNode).filter((holder) => isAskedFor(query, holder)) ?? [];
  const { counted = [], ignored = [] } = vetHolders(cluster?.pods ?? [], cluster?.snapshot.blocks ?? []);
  for (const { pod, address, node: own } of ignored.slice(0, MAX_IGNORED_NOTES)) {
    notes.push(`pod ${pod} lists ${address} in its status, which does not count: it is not an address of node ${own}`);
  }
  const matches = findMatches(
    query,
    mergeHolders(
      local.map((holder) => ({ ...holder, node })),
      counted,
    ),
    cluster?.snapshot,
  );
  // Most addresses of 10.0.0.0/8 have a place in the rings, which in a cluster with another plan would mislead.
  const mayBeRings = matches.length === 0 || cluster?.snapshot.pools.some(isRingPool);
  const ring =
    mayBeRings && query.type === "range" && query.prefix.isSingle ? decodeRing(query.prefix.first) : undefined;
  if (!cluster) return { matches, ring, notes, failure: matches.length > 0 ? undefined : notes.pop() };
  if (!cluster.pods) notes.push("these credentials may not list pods, so only the pods of this node are known");
  if (matches.length > 0) return { matches, ring, notes };
  // The pod may well exist.
  if (!cluster.pods && query.type === "name") return { matches, notes, failure: notes.pop() };
  return { matches, ring, notes: [...notes, nothingFor(query)] };
}

function isRingPool({ name, status }: Pool): boolean {
  const region = Number(/^pods-r(\d+)-z\d+$/.exec(name)?.[1]);
  return region >= 1 && region <= MAX_RING_IDS && status.cidrs.some((cidr) => podsPrefix(region).contains(cidr));
}

function readNode(stateDir: string, past: boolean): AllocationRecords | undefined {
  try {
    const parts = [stateDir, networksDirectory(stateDir)].flatMap(
      (directory) => readAllocations(directory, past) ?? [],
    );
    if (parts.length === 0) return undefined;
    return { all: parts.flatMap(({ all }) => all), skipped: parts.reduce((sum, { skipped }) => sum + skipped, 0) };
  } catch (cause) {
    throw new Unanswered(`cannot read this node's allocations: ${messageOf(cause)}; run this as root`, { cause });
  }
}

function readCluster(access: Access, query: Query): Promise<{ snapshot: Snapshot; pods?: Holder[] }> {
  const read = (pod: StoredObject): Holder[] | undefined => {
    const holders = holdersOfPod(pod).filter((holder) => isAskedFor(query, holder));
    return holders.length > 0 ? holders : undefined;
  };
  return withCluster(access, async (list) => {
    const snapshot = await readSnapshot(list);
    const pods = await ifPermitted(list(PODS, read, podFields(query, snapshot)));
    return { snapshot, pods: pods?.items.flat() };
  });
}

/**
 * A field selector that spares a large cluster a list of all its pods. Kubernetes selects by a pod's first address
 * only.
 */
function podFields(query: Query, { blocks }: Snapshot): Fields {
  if (query.type === "name") return { "metadata.name": query.name };
  const { prefix } = query;
  const overlapping = blocks.filter(({ cidr }) => cidr.overlaps(prefix));
  const [node, ...others] = new Set(overlapping.map((block) => block.node));
  if (node && others.length === 0) return { "spec.nodeName": node };
  return prefix.isSingle ? { "status.podIP": String(prefix.first) } : {};
}

function nothingFor(query: Query): string {
  if (query.type === "range")
    return `no pool, node or pod has ${query.prefix.isSingle ? query.prefix.first : query.prefix}`;
  return `nothing named ${keyOf(query)} has an address; a veth or a container is known only on its own node`;
}
