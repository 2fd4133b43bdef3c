import { Address } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { StoredObject } from "../store/index.ts";
import { parse } from "./parse.ts";
import { hasEnded, runtimeUid } from "./pod-old.ts";
import { type NamedPort, protocolSchema } from "./ports.ts";
import type { Labels } from "./selector.ts";

/** All that policy needs of a pod. An agent may hold one for every pod in the cluster. */
export interface Pod {
  namespace: string;
  name: string;
  /** As the kubelet gives it to the plugin. */
  uid?: string;
  node?: string;
  labels: Labels;
  /** In their one canonical text, which is also how the compiler keys and writes them. */
  addresses: string[];
  ports: NamedPort[];
  terminating: boolean;
}

const text = z.nullish(z.string());
const port = z.object({ name: text, containerPort: z.int().check(z.gte(1), z.lte(65535)), protocol: protocolSchema });
const containers = z.nullish(z.array(z.object({ restartPolicy: text, ports: z.nullish(z.array(port)) })));
const podSchema = z.object({
  metadata: z.object({ deletionTimestamp: text }),
  spec: z.nullish(
    z.object({ nodeName: text, hostNetwork: z.nullish(z.boolean()), containers, initContainers: containers }),
  ),
  status: z.nullish(z.object({ phase: text, podIP: text, podIPs: z.nullish(z.array(z.object({ ip: z.string() }))) })),
});

/** Undefined for a pod that is not on the pod network. */
export function readPod(object: StoredObject): Pod | undefined {
  const { namespace = "default", name, labels = {} } = object.metadata;
  const { metadata, spec, status } = parse(podSchema, object);
  if (spec?.hostNetwork || hasEnded(status?.phase)) return undefined;
  const sidecars = spec?.initContainers?.filter(({ restartPolicy }) => restartPolicy === "Always") ?? [];
  const listed = status?.podIPs?.map(({ ip }) => ip) ?? [status?.podIP ?? ""];
  return {
    namespace,
    name,
    uid: runtimeUid(object.metadata),
    node: spec?.nodeName ?? undefined,
    labels,
    addresses: listed.flatMap((ip) => Address.tryParse(ip.trim())?.withoutZone().toString() ?? []),
    ports: [...(spec?.containers ?? []), ...sidecars]
      .flatMap(({ ports }) => ports ?? [])
      .flatMap(({ name, protocol, containerPort }) => (name ? { name, protocol, port: containerPort } : [])),
    terminating: Boolean(metadata.deletionTimestamp),
  };
}

/**
 * The pod behind each address, by the address's text. A status can be stale, so two pods may list one address. A
 * terminating pod then yields, and otherwise the address gets the rights of neither.
 */
export function ownersOf(pods: Iterable<Pod>): Map<string, Pod> {
  const owners = new Map<string, Pod>();
  const contested = new Set<string>();
  for (const pod of pods) {
    for (const key of pod.addresses) {
      const rival = owners.get(key);
      if (!rival || (rival.terminating && !pod.terminating)) {
        owners.set(key, pod);
        contested.delete(key);
      } else if (rival.terminating === pod.terminating) {
        contested.add(key);
      }
    }
  }
  for (const key of contested) owners.delete(key);
  return owners;
}
