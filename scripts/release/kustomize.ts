// Renders a kustomization as `kubectl kustomize` does, so that a release needs no kubectl. It knows only the fields
// that podwire's own use, and refuses any other. test/kube/release compares the two.
import { readFileSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { parse, parseAllDocuments, stringify } from "yaml";
import { z } from "zod";
import { sha256 } from "../image/digest.ts";
import { formatReference, type Reference } from "../image/reference.ts";

/** Kubernetes reads YAML 1.1, where 0755 is octal and a bare "on" is true. */
const YAML = { version: "1.1", aliasDuplicateObjects: false, lineWidth: 0 } as const;
/** The `image` of podwire's containers in the manifests. */
const PLACEHOLDER = "podwire";

const Generator = z.strictObject({
  name: z.string(),
  namespace: z.string(),
  files: z.array(z.string()),
  options: z.strictObject({ labels: z.record(z.string(), z.string()) }).optional(),
});
const Kustomization = z.strictObject({
  apiVersion: z.string(),
  kind: z.literal("Kustomization"),
  resources: z.array(z.string()),
  configMapGenerator: z.array(Generator).default([]),
  images: z.array(z.object({ name: z.literal(PLACEHOLDER) })).default([]),
  replicas: z.array(z.strictObject({ name: z.string(), count: z.int() })).default([]),
});

interface PodSpec {
  containers: { image: string }[];
  initContainers?: { image: string }[];
  volumes?: { configMap?: { name: string } }[];
}

interface Resource {
  apiVersion: string;
  kind: string;
  metadata: { name: string; namespace?: string; labels?: Record<string, string> };
  data?: Record<string, string>;
  spec?: { replicas?: number; template?: { spec: PodSpec } };
}

/** One file that applies in one go: CRDs first, and workloads after all that their pods need. */
export function renderManifests(directory: string, image: Reference): string {
  const resources = resourcesOf(directory);
  for (const { containers, initContainers = [] } of podsOf(resources)) {
    for (const container of [...initContainers, ...containers]) {
      if (container.image === PLACEHOLDER) container.image = formatReference(image);
    }
  }
  const rank = ({ kind, spec }: Resource): number => (kind === "CustomResourceDefinition" ? 0 : spec?.template ? 2 : 1);
  const ordered = resources.toSorted((a, b) => rank(a) - rank(b));
  return ordered.map((resource) => stringify(resource, YAML)).join("---\n");
}

const podsOf = (resources: Resource[]): PodSpec[] => resources.flatMap(({ spec }) => spec?.template?.spec ?? []);

function resourcesOf(directory: string): Resource[] {
  const kustomization = readKustomization(join(directory, "kustomization.yaml"));
  const paths = kustomization.resources.map((name) => join(directory, name));
  const resources = paths.flatMap((path) => (statSync(path).isDirectory() ? resourcesOf(path) : readResources(path)));
  for (const { name, count } of kustomization.replicas) {
    const spec = resources.find(({ kind, metadata }) => kind === "Deployment" && metadata.name === name)?.spec;
    if (!spec) throw new Error(`${directory} sets the replicas of ${name}, but has no such Deployment`);
    spec.replicas = count;
  }
  for (const generator of kustomization.configMapGenerator) {
    const generated = generateConfigMap(directory, generator);
    for (const { configMap } of podsOf(resources).flatMap((pod) => pod.volumes ?? [])) {
      if (configMap?.name === generator.name) configMap.name = generated.metadata.name;
    }
    resources.push(generated);
  }
  return resources;
}

function readKustomization(path: string): z.infer<typeof Kustomization> {
  const { data, error } = Kustomization.safeParse(parse(readFileSync(path, "utf8"), YAML));
  if (data) return data;
  throw new Error(`${path} has what scripts/release/kustomize.ts cannot render:\n${z.prettifyError(error)}`);
}

function readResources(path: string): Resource[] {
  return parseAllDocuments(readFileSync(path, "utf8"), YAML).flatMap((document) => {
    if (document.errors[0]) throw new Error(`${path} is not valid YAML: ${document.errors[0].message}`);
    return document.toJS() ?? [];
  });
}

function generateConfigMap(directory: string, generator: z.infer<typeof Generator>): Resource {
  const { name, namespace, files, options } = generator;
  const data = Object.fromEntries(files.map((file) => [basename(file), readFileSync(join(directory, file), "utf8")]));
  const metadata = { name: `${name}-${nameSuffix(data)}`, namespace, ...options };
  return { apiVersion: "v1", kind: "ConfigMap", metadata, data };
}

/** Kustomize's hash of a ConfigMap (api/hasher): of Go's JSON, with the characters that could spell words replaced. */
function nameSuffix(data: Record<string, string>): string {
  const sorted = Object.fromEntries(Object.entries(data).sort(([a], [b]) => (a < b ? -1 : 1)));
  const json = JSON.stringify({ data: sorted, kind: "ConfigMap", name: "" }).replace(
    /[<>&\u2028\u2029]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
  return sha256(json)
    .slice(0, 10)
    .replace(/[013ae]/g, (digit) => "ghkmt".charAt("013ae".indexOf(digit)));
}
