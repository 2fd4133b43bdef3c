// Runs Helm, with no cluster or against a test's own.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { parseAllDocuments } from "yaml";
import { run, type Scope } from "../../support/index.ts";
import { type ControlPlane, MANIFESTS, tools } from "../harness/index.ts";

export const CHART = join(MANIFESTS, "chart");
export const HELM = join(await tools("helm"), "helm");

export function helm(plane: ControlPlane, ...args: string[]): Promise<string> {
  const env = { KUBECONFIG: plane.kubeconfig, KUBECACHEDIR: plane.scope.tempDir() };
  return plane.namespace.run([HELM, ...args], { env, timeoutMs: 200_000 });
}

/** Writes a values file, and gives the flag that names it. */
export function valuesFlag(scope: Scope, values: object | string): string {
  const path = join(scope.tempDir(), "values.yaml");
  writeFileSync(path, typeof values === "string" ? values : JSON.stringify(values));
  return `--values=${path}`;
}

export const template = (chart: string, ...flags: string[]) =>
  run([HELM, "template", "podwire", chart, "--include-crds", ...flags]);

/** Rendered objects by kind and name, such as "DaemonSet/podwire-agent". */
export function objectsIn(rendered: string) {
  const objects = parseAllDocuments(rendered).flatMap((document) => document.toJS() ?? []);
  return Object.fromEntries(objects.map((object) => [`${object.kind}/${object.metadata.name}`, object]));
}
