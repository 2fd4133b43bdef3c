import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse, stringify } from "yaml";
import { eventually } from "../../support/eventually.ts";
import type { Cluster } from "./cluster.ts";
import { CHECKOUT, podwireImage } from "./images.ts";

export const MANIFESTS = join(CHECKOUT, "manifests");

export interface Install {
  /** Keys to set in config.yaml. */
  config?: Record<string, unknown>;
  /** Fields to set in kustomization.yaml. */
  kustomization?: Record<string, unknown>;
}

interface Condition {
  type: string;
  status: string;
}

/** Loads the image, applies the manifests, and waits until every node can run pods. */
export async function installPodwire(cluster: Cluster, install: Install = {}): Promise<void> {
  await loadPodwire(cluster);
  await applyManifests(cluster, install);
  await nodesReady(cluster);
}

export async function loadPodwire(cluster: Cluster, archive?: string): Promise<void> {
  const image = archive ?? (await podwireImage());
  await Promise.all(cluster.nodes.map((node) => node.loadImage(image)));
}

/** Edits a copy of the manifests as an operator would, and applies it. Calling it again changes the install. */
export async function applyManifests(cluster: Cluster, { config, kustomization }: Install = {}): Promise<void> {
  const copy = cluster.scope.tempDir();
  cpSync(MANIFESTS, copy, { recursive: true });
  const edit = (name: string, fields = {}) =>
    writeFileSync(join(copy, name), stringify({ ...parse(readFileSync(join(copy, name), "utf8")), ...fields }));
  edit("config.yaml", config);
  edit("kustomization.yaml", kustomization);
  await cluster.kubectl(["apply", "-k", copy]);
}

export async function nodesReady(cluster: Cluster, timeoutMs = 90_000): Promise<void> {
  const isReady = ({ status }: { status: { conditions: Condition[] } }) => {
    const held = status.conditions.map((condition) => `${condition.type}=${condition.status}`);
    return held.includes("Ready=True") && held.includes("NetworkUnavailable=False");
  };
  await explaining(
    cluster,
    eventually(async () => (await cluster.get("nodes")).items.every(isReady), timeoutMs),
  );
}

/** Waits until every agent and controller runs the latest manifests and is ready. */
export async function rolledOut(cluster: Cluster, namespace = "kube-system"): Promise<void> {
  for (const workload of ["daemonset/podwire-agent", "deployment/podwire-controller"]) {
    const status = ["rollout", "status", workload, "-n", namespace, "--timeout=120s"];
    await explaining(cluster, cluster.kubectl(status, { timeoutMs: 130_000 }));
  }
}

/** The pods of one component, or of all. */
export async function podwirePods(cluster: Cluster, component?: "agent" | "controller" | "cleanup") {
  const selector = `app.kubernetes.io/name=podwire${component ? `,app.kubernetes.io/component=${component}` : ""}`;
  return (await cluster.get("pods", "--all-namespaces", "-l", selector)).items;
}

/** What the agents and controllers have logged, each line after its pod's name. */
export async function podwireLogs(cluster: Cluster): Promise<string> {
  const logs = await Promise.all(
    cluster.nodes.map((node) => node.run(["sh", "-c", "grep -r '' /var/log/pods/*_podwire-* || true"])),
  );
  return logs.join("\n").replaceAll(/^[^_]+_([^_]+)_\S+ std\w+ F/gm, "$1");
}

async function explaining(cluster: Cluster, wait: Promise<unknown>): Promise<void> {
  try {
    await wait;
  } catch (cause) {
    const state = await cluster.kubectl(["get", "nodes,pods", "--all-namespaces", "-o", "wide"]);
    const warnings = await cluster.kubectl(["events", "--all-namespaces", "--types=Warning"]);
    const logs = (await podwireLogs(cluster)).slice(-8000);
    throw new Error(`podwire did not become ready:\n${state}\n${warnings}\n${logs}`, { cause });
  }
}
