// The two DaemonSets that a migration edits: flannel's, to keep it off converted nodes, and the agent's, for the host's
// files that it needs meanwhile. Each edit is a pure function, and can be made twice.

import { decodeJson } from "@podwire/cni";
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import * as z from "zod/mini";
import { hasFlannelLabels } from "../../api/flannel.ts";
import type { StoredObject } from "../../api/object.ts";
import { parse } from "../../api/parse.ts";

/** The label of the nodes that flanneld is kept off. */
export const CONVERTED_LABEL = ANNOTATION.takeover;

const FORMER_STRATEGY = ANNOTATION.updateStrategy;

const MOUNTS = [
  { name: "takeover-cni", path: "/var/lib/cni", type: "DirectoryOrCreate" },
  { name: "takeover-run", path: "/run/flannel", type: "DirectoryOrCreate" },
  { name: "takeover-xtables", path: "/run/xtables.lock", type: "FileOrCreate" },
];

const list = <T extends z.ZodMiniType>(item: T) => z._default(z.array(item), () => []);
const term = z.looseObject({ matchExpressions: list(z.looseObject({ key: z.string() })) });
const required = z.looseObject({ nodeSelectorTerms: list(term) });
const podSpec = z.looseObject({
  hostNetwork: z.optional(z.boolean()),
  affinity: z.optional(
    z.looseObject({
      nodeAffinity: z.optional(z.looseObject({ requiredDuringSchedulingIgnoredDuringExecution: z.optional(required) })),
    }),
  ),
  containers: z.array(
    z.looseObject({ name: z.string(), volumeMounts: list(z.looseObject({ name: z.string(), mountPath: z.string() })) }),
  ),
  volumes: list(z.looseObject({ name: z.string(), configMap: z.optional(z.looseObject({ name: z.string() })) })),
});
const strategy = z._default(z.looseObject({}), {});
const daemonSetSpec = z.looseObject({
  updateStrategy: strategy,
  template: z.looseObject({
    metadata: z.looseObject({ labels: z.optional(z.record(z.string(), z.string())) }),
    spec: podSpec,
  }),
});
const count = z._default(z.int(), 0);
const rolloutSchema = z.object({
  metadata: z.object({ generation: count }),
  status: z.object({
    observedGeneration: count,
    desiredNumberScheduled: count,
    updatedNumberScheduled: count,
    numberReady: count,
  }),
});

type PodSpec = z.output<typeof podSpec>;

const specOf = (daemonSet: StoredObject): z.output<typeof daemonSetSpec> => parse(daemonSetSpec, daemonSet.spec);

function withPod(daemonSet: StoredObject, edit: (pod: PodSpec) => PodSpec, more = {}): StoredObject {
  const spec = specOf(daemonSet);
  return { ...daemonSet, spec: { ...spec, ...more, template: { ...spec.template, spec: edit(spec.template.spec) } } };
}

/** Any tenant can use flannel's labels, but not the host's network. */
export function isFlanneld(daemonSet: StoredObject): boolean {
  const { metadata, spec } = specOf(daemonSet).template;
  return hasFlannelLabels(metadata.labels) && spec.hostNetwork === true;
}

/** Makes each of a pod's required node terms end with `added`, and have no other word on the label. */
function withLabelRule(pod: PodSpec, added: { key: string; operator: string }[]): PodSpec {
  const nodeAffinity = pod.affinity?.nodeAffinity;
  const terms = nodeAffinity?.requiredDuringSchedulingIgnoredDuringExecution?.nodeSelectorTerms ?? [];
  const nodeSelectorTerms = (terms.length > 0 ? terms : [term.parse({})])
    .map((each) => ({
      ...each,
      matchExpressions: [...each.matchExpressions.filter(({ key }) => key !== CONVERTED_LABEL), ...added],
    }))
    // An empty term would match no node.
    .filter((each) => each.matchExpressions.length > 0 || "matchFields" in each);
  const requiredDuringSchedulingIgnoredDuringExecution =
    nodeSelectorTerms.length > 0 ? { nodeSelectorTerms } : undefined;
  return {
    ...pod,
    affinity: { ...pod.affinity, nodeAffinity: { ...nodeAffinity, requiredDuringSchedulingIgnoredDuringExecution } },
  };
}

/** With the strategy OnDelete, the edit restarts no flanneld. An annotation keeps the strategy that it had. */
export function keptOffConverted(daemonSet: StoredObject): StoredObject {
  const { metadata } = daemonSet;
  const annotations = { [FORMER_STRATEGY]: JSON.stringify(specOf(daemonSet).updateStrategy), ...metadata.annotations };
  const edit = (pod: PodSpec): PodSpec => withLabelRule(pod, [{ key: CONVERTED_LABEL, operator: "DoesNotExist" }]);
  return withPod({ ...daemonSet, metadata: { ...metadata, annotations } }, edit, {
    updateStrategy: { type: "OnDelete" },
  });
}

/** Undoes `keptOffConverted`. */
export function onEveryNode(daemonSet: StoredObject): StoredObject {
  const { [FORMER_STRATEGY]: former, ...annotations } = daemonSet.metadata.annotations ?? {};
  if (former === undefined) return daemonSet;
  const restored = { ...daemonSet, metadata: { ...daemonSet.metadata, annotations } };
  return withPod(restored, (pod) => withLabelRule(pod, []), { updateStrategy: decodeJson(strategy, former) });
}

export const configMapsOf = (daemonSet: StoredObject): string[] =>
  specOf(daemonSet).template.spec.volumes.flatMap(({ configMap }) => configMap?.name ?? []);

/** A path that the operator has mounted already is left as it is. */
export function withMounts(agents: StoredObject): StoredObject {
  return withPod(agents, (pod) => {
    const mounted = pod.containers.find(({ name }) => name === "agent")?.volumeMounts ?? [];
    const missing = MOUNTS.filter(({ path }) => !mounted.some(({ mountPath }) => mountPath === path));
    const volumeMounts = [...mounted, ...missing.map(({ name, path }) => ({ name, mountPath: path }))];
    return {
      ...pod,
      containers: pod.containers.map((each) => (each.name === "agent" ? { ...each, volumeMounts } : each)),
      volumes: [...pod.volumes, ...missing.map(({ name, ...hostPath }) => ({ name, hostPath }))],
    };
  });
}

export function withoutMounts(agents: StoredObject): StoredObject {
  const isOther = ({ name }: { name: string }): boolean => !MOUNTS.some((mount) => mount.name === name);
  return withPod(agents, (pod) => ({
    ...pod,
    containers: pod.containers.map((each) => ({ ...each, volumeMounts: each.volumeMounts.filter(isOther) })),
    volumes: pod.volumes.filter(isOther),
  }));
}

/** How many of a DaemonSet's pods are of its latest revision and ready, and whether that is all. */
export function rolloutOf(daemonSet: StoredObject): { done: number; total: number; isComplete: boolean } {
  const { metadata, status } = parse(rolloutSchema, daemonSet);
  const isSeen = status.observedGeneration >= metadata.generation;
  const done = isSeen ? Math.min(status.updatedNumberScheduled, status.numberReady) : 0;
  return { done, total: status.desiredNumberScheduled, isComplete: isSeen && done >= status.desiredNumberScheduled };
}
