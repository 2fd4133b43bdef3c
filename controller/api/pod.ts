// Pods. One schema reads them for the controller, the agent and the commands, and each keeps only what it needs.

import { Address } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { StoredObject } from "./object.ts";
import { parse } from "./parse.ts";
import { type NamedPort, protocolSchema } from "./ports.ts";
import type { Labels } from "./selector.ts";

const text = z.nullish(z.string());
const list = <T extends z.ZodMiniType>(item: T) => z.nullish(z.array(item));
const port = z.object({ name: text, containerPort: z.int().check(z.gte(1), z.lte(65535)), protocol: protocolSchema });
const containers = list(z.object({ restartPolicy: text, ports: list(port) }));
const podSchema = z.object({
  metadata: z.object({
    deletionTimestamp: text,
    ownerReferences: list(z.object({ kind: z.string(), name: z.string(), uid: z.optional(z.string()) })),
  }),
  spec: z.nullish(
    z.object({ nodeName: text, hostNetwork: z.nullish(z.boolean()), containers, initContainers: containers }),
  ),
  status: z.nullish(
    z.object({
      phase: text,
      podIP: text,
      podIPs: list(z.object({ ip: z.string() })),
      conditions: list(z.object({ type: z.string(), status: z.string() })),
    }),
  ),
});

/** All that podwire reads of a Pod. */
export interface PodObject {
  metadata: StoredObject["metadata"];
  node?: string;
  hostNetwork: boolean;
  /** Whether its phase is Succeeded or Failed. Such a pod still lists its addresses, which may be another's by now. */
  hasEnded: boolean;
  isReady: boolean;
  terminating: boolean;
  /** The StatefulSet that it names as its owner. Whoever makes a pod can name any. */
  owner?: { name: string; uid?: string };
  addresses: Address[];
  ports: NamedPort[];
}

export function parsePod(object: StoredObject): PodObject {
  const { metadata, spec, status } = parse(podSchema, object);
  const sidecars = spec?.initContainers?.filter(({ restartPolicy }) => restartPolicy === "Always") ?? [];
  const listed = status?.podIPs?.map(({ ip }) => ip) ?? [status?.podIP ?? ""];
  return {
    metadata: object.metadata,
    node: spec?.nodeName ?? undefined,
    hostNetwork: spec?.hostNetwork ?? false,
    hasEnded: status?.phase === "Succeeded" || status?.phase === "Failed",
    isReady: status?.conditions?.some(({ type, status }) => type === "Ready" && status === "True") ?? false,
    terminating: Boolean(metadata.deletionTimestamp),
    owner: metadata.ownerReferences?.find(({ kind }) => kind === "StatefulSet"),
    addresses: listed.flatMap((ip) => Address.tryParse(ip.trim())?.withoutZone() ?? []),
    ports: [...(spec?.containers ?? []), ...sidecars]
      .flatMap(({ ports }) => ports ?? [])
      .flatMap(({ name, protocol, containerPort }) => (name ? { name, protocol, port: containerPort } : [])),
  };
}

export const isOnPodNetwork = ({ hostNetwork, hasEnded }: PodObject): boolean => !hostNetwork && !hasEnded;

/** What an agent keeps of a pod. It may hold one for every pod in the cluster. */
export interface Pod {
  namespace: string;
  name: string;
  /** The uid as the kubelet passes it to the plugin. */
  uid?: string;
  node?: string;
  labels: Labels;
  /** In their one canonical text, which is also how the policy compiler keys and writes them. */
  addresses: string[];
  ports: NamedPort[];
  terminating: boolean;
}

/** Reads what an agent keeps of a Pod. Undefined for one that is not on the pod network. */
export function readPod(object: StoredObject): Pod | undefined {
  const pod = parsePod(object);
  if (!isOnPodNetwork(pod)) return undefined;
  const { metadata, node, addresses, ports, terminating } = pod;
  const { namespace = "default", name, labels = {} } = metadata;
  return {
    namespace,
    name,
    uid: runtimeUid(metadata),
    node,
    labels,
    addresses: addresses.map(String),
    ports,
    terminating,
  };
}

/** The uid that the runtime and the plugin know. A static pod's is not that of its mirror pod. */
export function runtimeUid({ uid, annotations }: StoredObject["metadata"]): string | undefined {
  return annotations?.["kubernetes.io/config.mirror"] ?? uid;
}
