import { join } from "node:path";
import { expect, test } from "vitest";
import { parse, parseAllDocuments } from "yaml";
import project from "../../../package.json" with { type: "json" };
import { run } from "../../support/index.ts";
import { MANIFESTS, tools } from "../harness/index.ts";

const CHART = join(MANIFESTS, "chart");
const helm = join(await tools("helm"), "helm");
const kubectl = join(await tools("kubernetes"), "kubectl");

const template = (...flags: string[]) => run([helm, "template", "podwire", CHART, "--include-crds", ...flags]);

/** By kind and name, less the two ways of rolling out a changed config: a hash in its name, or in an annotation. */
function objectsIn(rendered: string) {
  const documents = parseAllDocuments(rendered.replaceAll(/(name: podwire)-(?=\w*\d|[bcdfghkmt]{10})\w{10}$/gm, "$1"));
  const objects = documents.map((document) => document.toJS()).filter(Boolean);
  for (const { data, spec } of objects) {
    if (data) data["config.yaml"] = parse(data["config.yaml"]) ?? {};
    const pod = spec?.template?.metadata;
    if (Object.keys(pod?.annotations ?? {}).join() === "checksum/config") delete pod.annotations;
  }
  return Object.fromEntries(objects.map((object) => [`${object.kind}/${object.metadata.name}`, object]));
}

test("the chart and the kustomize base make the same objects", async () => {
  const base = objectsIn(await run([kubectl, "kustomize", MANIFESTS]));
  expect(base).toHaveProperty(["CustomResourceDefinition/addresspools.podwire.io"]);
  expect(objectsIn(await template("--namespace=kube-system"))).toEqual(base);
});

test("every manifest names the image that npm run image writes", async () => {
  const rendered = [
    await run([kubectl, "kustomize", MANIFESTS]),
    await run([kubectl, "kustomize", join(MANIFESTS, "cleanup")]),
  ];
  const images = [...rendered.join("\n").matchAll(/\bimage: (.*)/g)].map(([, image]) => image);
  expect(new Set(images)).toEqual(new Set([`localhost/podwire:${project.version}`]));
  expect(parse(await run([helm, "show", "chart", CHART])).version).toBe(project.version);
});

test("the chart mounts the directories that its config names, whatever characters they hold", async () => {
  const path = '/srv/a b: {"c"}';
  const objects = objectsIn(await template(`--set-literal=config.cniBinDir=${path}`));
  const pod = objects["DaemonSet/podwire-agent"].spec.template.spec;
  expect(objects["ConfigMap/podwire"].data["config.yaml"].cniBinDir).toBe(path);
  expect(pod.volumes[0].hostPath.path).toBe(path);
  expect(pod.containers[0].volumeMounts[0].mountPath).toBe(path);
});

test("a changed config rolls the chart's pods", async () => {
  const checksums = async (...flags: string[]) => (await template(...flags)).match(/checksum\/config: .*/g) ?? [];
  const [before, after] = [await checksums(), await checksums("--set=config.mtu=1400")];
  expect(after).toHaveLength(2);
  for (const checksum of after) expect(before).not.toContain(checksum);
});

test.each([
  ["clusterCidr=10.0.0.0/16", "clusterCidr"],
  ["controller.replica=1", "replica"],
  ["config.stateDir=state", "stateDir"],
])("the chart refuses --set %s by name", async (setting, name) => {
  await expect(template(`--set=${setting}`)).rejects.toThrow(new RegExp(`schema[^]*${name}`));
});
