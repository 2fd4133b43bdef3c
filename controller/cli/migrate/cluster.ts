// The reads, writes and waits that a migration is made of.

import { setTimeout as pause } from "node:timers/promises";
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { hasFlannelLabels } from "../../api/flannel.ts";
import { NAMESPACES, NODES, PODS } from "../../api/index.ts";
import { auditedAmong, readNamespace } from "../../api/namespace.ts";
import { type Node, readNode } from "../../api/node.ts";
import { type Kind, keyOf, type Ref, type StoredObject } from "../../api/object.ts";
import { isSame } from "../../api/parse.ts";
import { isOnPodNetwork, parsePod } from "../../api/pod.ts";
import { NETWORK_POLICIES } from "../../api/policy/network-policy.ts";
import type { Request } from "../../api/takeover.ts";
import { describeFault } from "../../api/warning.ts";
import { type Store, StoreError } from "../../store/index.ts";
import { findAgents, forEachNode } from "../cluster/agents.ts";
import { listClusterPolicies } from "../cluster/cluster-policies.ts";
import { DAEMON_SETS } from "../cluster/daemons.ts";
import type { List } from "../cluster/listing.ts";
import { diagnoseRemotely } from "../doctor/remote.ts";
import type { Survey } from "./plan.ts";
import { isFlanneld, rolloutOf } from "./workloads.ts";

const POLL_MS = 500;
/** How long one node may take over one step. */
const STEP_MS = 180_000;
const MAX_CONFLICTS = 10;
/** A node's checks may run a moment before its peers have heard of its change. */
const CHECK_TRIES = 3;
const RECHECK_MS = 3000;

export interface Migrator {
  list: List;
  store: Store;
  /** Tells of progress. */
  say(line: string): void;
}

export async function findFlanneld(list: List): Promise<StoredObject | undefined> {
  const { items } = await list(DAEMON_SETS, (object) => (isFlanneld(object) ? object : undefined));
  if (items.length <= 1) return items[0];
  const names = items.map(({ metadata }) => keyOf(metadata)).join(", ");
  throw new Error(`several DaemonSets have flannel's label: ${names}; delete those that run no flanneld on any node`);
}

export async function readSurvey(list: List): Promise<Survey> {
  const nodeOf = (object: StoredObject): string | undefined => {
    const pod = parsePod(object);
    return isOnPodNetwork(pod) ? pod.node : undefined;
  };
  const [nodes, flanneld, pods, policies, clusterPolicies, namespaces] = await Promise.all([
    list(NODES, readNode),
    findFlanneld(list),
    list(PODS, nodeOf),
    list(NETWORK_POLICIES, ({ metadata }) => keyOf(metadata)),
    listClusterPolicies(list, ({ metadata }) => `ClusterNetworkPolicy ${metadata.name}`),
    list(NAMESPACES, readNamespace),
  ]);
  return {
    nodes: nodes.items,
    daemonSet: flanneld && keyOf(flanneld.metadata),
    pods: new Map(Array.from(Map.groupBy(pods.items, String), ([node, { length }]) => [node, length])),
    policies: [...policies.items, ...(clusterPolicies ?? [])],
    audited: auditedAmong(namespaces.items),
  };
}

/** Edits an object, unless that changes nothing or it has gone. Says whether it wrote. */
export async function update(
  store: Store,
  kind: Kind,
  ref: Ref,
  edit: (object: StoredObject) => StoredObject,
): Promise<boolean> {
  for (let conflicts = 0; ; conflicts++) {
    const object = await store.get(kind, ref);
    const edited = object && edit(object);
    if (!edited || isSame(edited, object)) return false;
    try {
      await store.replace(kind, edited);
      return true;
    } catch (error) {
      if (!(error instanceof StoreError && error.failure === "conflict") || conflicts === MAX_CONFLICTS) throw error;
    }
  }
}

export async function remove(store: Store, kind: Kind, ref: Ref): Promise<void> {
  const version = (await store.get(kind, ref))?.metadata.resourceVersion;
  if (version) await store.delete(kind, ref, version);
}

type Changes = Record<string, string | undefined>;

/** Sets a Node's annotations and labels. Undefined removes one. */
export function markNode(
  store: Store,
  name: string,
  changes: { annotations?: Changes; labels?: Changes },
): Promise<boolean> {
  const merged = (old: Changes = {}, changed: Changes = {}): Record<string, string> =>
    Object.fromEntries(
      Object.entries({ ...old, ...changed }).flatMap(([key, value]) => (value === undefined ? [] : [[key, value]])),
    );
  return update(store, NODES, { name }, ({ metadata, ...rest }) => {
    const [annotations, labels] = [
      merged(metadata.annotations, changes.annotations),
      merged(metadata.labels, changes.labels),
    ];
    return { ...rest, metadata: { ...metadata, annotations, labels } };
  });
}

export const requesting = (request: Request | undefined): Changes => ({ [ANNOTATION.takeover]: request });

/** Polls until `whyNot` gives nothing. An API server that is away for a while fails nothing. */
async function waitFor(whyNot: () => Promise<string | undefined>): Promise<void> {
  for (let [last, deadline]: [string, number] = ["", 0]; ; await pause(POLL_MS)) {
    const why = await whyNot().catch((error) =>
      error instanceof StoreError && error.failure === "unavailable" ? error.message : Promise.reject(error),
    );
    if (why === undefined) return;
    // The time runs from the last sign of progress.
    if (why !== last) [last, deadline] = [why, performance.now() + STEP_MS];
    if (performance.now() > deadline) throw new Error(`${why}; once that is mended, run the same command again`);
  }
}

/** Waits until a node is as `isThere` wants it, or has been deleted. */
export function awaitNode(store: Store, name: string, goal: string, isThere: (node: Node) => boolean): Promise<void> {
  return waitFor(async () => {
    const object = await store.get(NODES, { name });
    const node = object && readNode(object);
    if (!node || isThere(node)) return undefined;
    const { takeover, problems = [] } = node.report ?? {};
    const [fault] = [...(takeover?.blockers ?? []), ...problems];
    return `node ${name} is not ${goal}: ${fault ? describeFault(fault) : "its agent does not answer; see podwire status"}`;
  });
}

export function awaitRollout(store: Store, ref: Ref): Promise<void> {
  return waitFor(async () => {
    const daemonSet = await store.get(DAEMON_SETS, ref);
    const rollout = daemonSet && rolloutOf(daemonSet);
    if (!rollout || rollout.isComplete) return undefined;
    return `${rollout.done} of ${rollout.total} agents have been restarted, and podwire status says why the next has not`;
  });
}

export function awaitFlanneld(list: List, node: string): Promise<void> {
  const isReady = (object: StoredObject): boolean => {
    const { metadata, hostNetwork, isReady, terminating } = parsePod(object);
    return hasFlannelLabels(metadata.labels) && hostNetwork && isReady && !terminating;
  };
  return waitFor(async () => {
    const { items } = await list(PODS, isReady, { "spec.nodeName": node });
    return items.includes(true) ? undefined : `flanneld's pod on node ${node} is not ready`;
  });
}

/** Runs `doctor` on nodes, which sends packets to every peer. It throws the first fault. */
export async function check({ list, store }: Migrator, nodes: string[], advice: string, peer?: string): Promise<void> {
  for (let [suspects, tries] = [nodes, 1]; suspects.length > 0; tries++) {
    const agents = await findAgents(list, store);
    const diagnoses = await forEachNode(suspects, (node) => diagnoseRemotely(agents, node, peer));
    const faults = diagnoses.flatMap(({ node, findings, unchecked }) =>
      [...findings.map(describeFault), ...unchecked.map(({ reason }) => reason)].map((text) => ({ node, text })),
    );
    const [first] = faults;
    if (first && tries === CHECK_TRIES)
      throw new Error(`node ${first.node} fails its checks: ${first.text}. ${advice}`);
    if (first) await pause(RECHECK_MS);
    suspects = [...new Set(faults.map(({ node }) => node))];
  }
}
