import { appendFileSync, cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parseAllDocuments } from "yaml";
import { parseReference } from "../../../scripts/image/reference.ts";
import { packChart } from "../../../scripts/release/chart.ts";
import { renderManifests } from "../../../scripts/release/kustomize.ts";
import { run, testScope } from "../../support/index.ts";
import { MANIFESTS, startControlPlane, tools } from "../harness/index.ts";
import { RELEASE_IMAGE, release } from "../harness/release.ts";

const { dir, manifest, chart } = await release();
const helm = join(await tools("helm"), "helm");
const kubectl = join(await tools("kubernetes"), "kubectl");

/** With a port, and a tag that YAML would take for a number. */
const OTHER_IMAGE = "registry.example.com:5000/team/podwire:1.10";

const objectsIn = (text: string) => parseAllDocuments(text, { version: "1.1" }).flatMap((each) => each.toJS() ?? []);
const byName = (text: string) =>
  Object.fromEntries(objectsIn(text).map((object) => [`${object.kind}/${object.metadata.name}`, object]));
const kustomize = (folder: string) => run([kubectl, "kustomize", folder]);
const template = (path: string) => run([helm, "template", "podwire", path, "--include-crds"]);

function copyOfManifests(): string {
  const copy = testScope().tempDir();
  cpSync(MANIFESTS, copy, { recursive: true });
  return copy;
}

test.each([
  ["podwire.yaml", "."],
  ["podwire-cleanup.yaml", "cleanup"],
])("%s has the objects that kustomize makes, with the release's image", async (name, source) => {
  const folder = join(MANIFESTS, source);
  const expected = await kustomize(folder);
  expect(expected).toContain(RELEASE_IMAGE);
  expect(byName(readFileSync(join(dir, name), "utf8"))).toEqual(byName(expected));
  const renamed = renderManifests(folder, parseReference(OTHER_IMAGE));
  expect(byName(renamed)).toEqual(byName(expected.replaceAll(RELEASE_IMAGE, OTHER_IMAGE)));
});

test("the ConfigMap is named as kustomize names it, whatever the config holds", async () => {
  const copy = copyOfManifests();
  appendFileSync(join(copy, "config.yaml"), '# <a> & "b" \\ é\t\r\n');
  expect(byName(renderManifests(copy, parseReference(RELEASE_IMAGE)))).toEqual(byName(await kustomize(copy)));
});

test("a kustomization that the release cannot render is refused", () => {
  const copy = copyOfManifests();
  appendFileSync(join(copy, "kustomization.yaml"), "components: [paths]\n");
  expect(() => renderManifests(copy, parseReference(RELEASE_IMAGE))).toThrow(/cannot render.*"components"/s);
});

test("podwire.yaml starts with the CRDs, applies in one go, and changes nothing when kustomize follows", async () => {
  const kinds = objectsIn(readFileSync(manifest, "utf8")).map(({ kind }) => kind);
  const crds = kinds.filter((kind) => kind === "CustomResourceDefinition");
  expect(crds.length).toBeGreaterThan(0);
  expect(kinds.slice(0, crds.length)).toEqual(crds);

  const plane = await startControlPlane(testScope());
  expect((await plane.kubectl(["apply", "-f", manifest])).match(/ created$/gm)).toHaveLength(kinds.length);
  expect(await plane.kubectl(["diff", "-k", MANIFESTS])).toBe("");
  expect(await plane.kubectl(["apply", "-f", join(dir, "podwire-cleanup.yaml")])).toMatch("podwire-cleanup created");
});

test("the packed chart renders as its folder does, with the release's image as its default", async () => {
  const folder = join(MANIFESTS, "chart");
  const expected = await template(folder);
  expect(expected).toContain(RELEASE_IMAGE);
  expect(byName(await template(chart))).toEqual(byName(expected));
  await run([helm, "lint", "--strict", "--kube-version=1.37.0", chart]);

  const renamed = join(testScope().tempDir(), "podwire.tgz");
  writeFileSync(renamed, await packChart(folder, parseReference(OTHER_IMAGE)));
  expect(byName(await template(renamed))).toEqual(byName(expected.replaceAll(RELEASE_IMAGE, OTHER_IMAGE)));
});
