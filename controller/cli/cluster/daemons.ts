// podwire's own pods and workloads, where Kubernetes runs it.

import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import * as z from "zod/mini";
import { PODS } from "../../api/index.ts";
import type { Kind, StoredObject } from "../../api/object.ts";
import { parse } from "../../api/parse.ts";
import { parsePod } from "../../api/pod.ts";
import { LEASE_NAME, LEASES } from "../../runtime/lease.ts";
import { ifPermitted, type List } from "./listing.ts";

export const DAEMON_SETS: Kind = { apiVersion: "apps/v1", kind: "DaemonSet", plural: "daemonsets" };
const DEPLOYMENTS: Kind = { apiVersion: "apps/v1", kind: "Deployment", plural: "deployments" };
const DEFAULT_NAMESPACE = "kube-system";

export interface Leadership {
  namespace?: string;
  /** Absent while nobody holds the Lease. */
  renewedAt?: number;
  release?: string;
}

export interface DaemonPod {
  component: "agent" | "controller";
  name: string;
  namespace: string;
  node?: string;
  image?: string;
  created: number;
  terminating: boolean;
  isReady: boolean;
  isRunning: boolean;
  restarts: number;
  /** Why its container does not run, such as CrashLoopBackOff. */
  waiting?: string;
  stateDir?: string;
}

export interface Workload {
  kind: string;
  name: string;
  component: DaemonPod["component"];
  desired: number;
  updated: number;
  /** Whether pods of an earlier revision remain. */
  isRollingOut: boolean;
}

/** Each part is undefined where the caller may not list it. */
export interface Daemons {
  namespace: string;
  leases: Leadership[] | undefined;
  pods: DaemonPod[] | undefined;
}

const leaseSchema = z.object({ holderIdentity: z.string().check(z.minLength(1)), renewTime: z.string() });
const mounts = z.nullish(z.array(z.object({ name: z.string(), mountPath: z.string() })));
const containerState = z.object({
  running: z.optional(z.unknown()),
  waiting: z.optional(z.object({ reason: z.optional(z.string()) })),
});
const podSchema = z.object({
  spec: z.object({ containers: z.array(z.object({ name: z.string(), image: z.string(), volumeMounts: mounts })) }),
  status: z.optional(
    z.object({
      containerStatuses: z.nullish(
        z.array(z.object({ name: z.string(), restartCount: z.int(), state: containerState })),
      ),
    }),
  ),
});
const count = z._default(z.int(), 0);
const workloadSchema = z.object({
  spec: z.object({ replicas: z.optional(z.int()) }),
  status: z.object({
    desiredNumberScheduled: count,
    updatedNumberScheduled: count,
    replicas: count,
    updatedReplicas: count,
  }),
});

export async function readDaemons(list: List): Promise<Daemons> {
  const leases = (await ifPermitted(list(LEASES, readLeadership, { "metadata.name": LEASE_NAME })))?.items;
  // The controller's Lease lies in the namespace that podwire was installed in. Any tenant can make one of that name.
  const namespaces = leases?.flatMap(({ namespace }) => namespace ?? []) ?? [];
  const namespace = namespaces.includes(DEFAULT_NAMESPACE) ? DEFAULT_NAMESPACE : (namespaces[0] ?? DEFAULT_NAMESPACE);
  const pods = await ifPermitted(list(PODS, readDaemonPod, { "metadata.namespace": namespace }));
  return { namespace, leases, pods: pods?.items };
}

export async function readWorkloads(list: List, namespace: string): Promise<Workload[] | undefined> {
  const lists = [DAEMON_SETS, DEPLOYMENTS].map((kind) =>
    list(kind, (object) => readWorkload(kind, object), { "metadata.namespace": namespace }),
  );
  return (await ifPermitted(Promise.all(lists)))?.flatMap(({ items }) => items);
}

/** The pod that serves each node. While one replaces another, that is the one that runs. */
export function agentsByNode(pods: DaemonPod[]): Map<string, DaemonPod> {
  const rank = ({ isReady, isRunning, terminating }: DaemonPod): number =>
    terminating ? 0 : 1 + +isRunning + +isReady;
  const agents = pods.filter(({ component }) => component === "agent").sort((a, b) => rank(a) - rank(b));
  return new Map(agents.flatMap((pod) => (pod.node ? [[pod.node, pod]] : [])));
}

/** What is wrong with a node's agent. Undefined if it is ready. */
export function whyNotReady(agent: DaemonPod | undefined, namespace: string): string | undefined {
  if (!agent) return `no agent's pod runs there, so it misses changes; see kubectl -n ${namespace} describe daemonsets`;
  if (agent.isReady) return undefined;
  const { name, waiting, isRunning, restarts } = agent;
  const next = isRunning || restarts > 0 ? `logs ${name}` : `describe pod ${name}`;
  return `its agent is not ready${waiting ? ` (${waiting})` : ""}, so it may miss changes; see kubectl -n ${namespace} ${next}`;
}

function componentOf({ labels = {} }: StoredObject["metadata"]): DaemonPod["component"] | undefined {
  const component = labels["app.kubernetes.io/name"] === "podwire" && labels["app.kubernetes.io/component"];
  return component === "agent" || component === "controller" ? component : undefined;
}

function readLeadership({ metadata, spec }: StoredObject): Leadership {
  const held = leaseSchema.safeParse(spec).data;
  const [release, holder] = metadata.annotations?.[ANNOTATION.release]?.split(" ") ?? [];
  const isCurrent = held && holder === held.holderIdentity;
  return {
    namespace: metadata.namespace,
    renewedAt: held && Date.parse(held.renewTime),
    release: isCurrent ? release : undefined,
  };
}

export function readDaemonPod(object: StoredObject): DaemonPod | undefined {
  const component = componentOf(object.metadata);
  if (!component) return undefined;
  const { name, namespace = DEFAULT_NAMESPACE, creationTimestamp = "" } = object.metadata;
  const { node, isReady, terminating, hasEnded } = parsePod(object);
  if (hasEnded) return undefined;
  const { spec, status } = parse(podSchema, object);
  const container = spec.containers.find((each) => each.name === component);
  const { state, restartCount = 0 } = status?.containerStatuses?.find((each) => each.name === component) ?? {};
  return {
    component,
    name,
    namespace,
    node,
    image: container?.image,
    created: Date.parse(creationTimestamp),
    terminating,
    isReady,
    isRunning: state?.running !== undefined,
    restarts: restartCount,
    waiting: state?.waiting?.reason,
    stateDir: container?.volumeMounts?.find((mount) => mount.name === "state")?.mountPath,
  };
}

function readWorkload({ kind }: Kind, object: StoredObject): Workload | undefined {
  const component = componentOf(object.metadata);
  if (!component) return undefined;
  const { spec, status } = parse(workloadSchema, object);
  const desired = spec.replicas ?? status.desiredNumberScheduled;
  const updated = status.updatedReplicas + status.updatedNumberScheduled;
  const isRollingOut = updated < Math.max(desired, status.replicas);
  return { kind, name: object.metadata.name, component, desired, updated, isRollingOut };
}
