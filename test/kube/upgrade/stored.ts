// Reads what a cluster has stored, and what its daemons serve, as plain data to compare.
import { readdirSync, readFileSync } from "node:fs";
import { join, relative } from "node:path";
import { expect } from "vitest";
import type { Build } from "./builds.ts";
import type { Cluster, Node } from "./cluster.ts";
import { typesOnly } from "./compare.ts";

export const KINDS = ["addresspools", "addressblocks", "networks", "nodes"];

/** Counts that follow the pods, the store's own bookkeeping, and conditions' times and words. */
const VOLATILE = [
  ...["total", "used", "free", "attachments"],
  ...["resourceVersion", "generation"],
  ...["lastHeartbeatTime", "lastTransitionTime", "message"],
];

export async function exportObjects(cluster: Cluster, build: Build, kind: string) {
  const { exitCode, stdout, stderr } = await cluster.podwire(build, `get ${kind} -o json`);
  expect(exitCode, stderr).toBe(0);
  return JSON.parse(stdout).items;
}

/** By kind and name, with the reports in annotations parsed. */
async function readObjects(cluster: Cluster, build: Build) {
  const byKind = KINDS.map(async (kind) => {
    const objects = await exportObjects(cluster, build, kind);
    for (const { metadata } of objects) {
      metadata.managedFields = undefined;
      for (const [key, text] of Object.entries<string>(metadata.annotations ?? {})) {
        if (key.endsWith("report")) metadata.annotations[key] = JSON.parse(text);
      }
    }
    return [kind, Object.fromEntries(objects.map((object) => [object.metadata.name, object]))];
  });
  return Object.fromEntries(await Promise.all(byKind));
}

/** Every file of the state directory but the log, and the network config. */
function readFiles({ stateDir, conflist }: Node) {
  const parse = (path: string) => {
    const text = readFileSync(path, "utf8");
    if (path.endsWith(".jsonl")) return text.split("\n").flatMap((line) => (line ? JSON.parse(line) : []));
    return text && JSON.parse(text);
  };
  const files = readdirSync(stateDir, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile() && !/^plugin\.log|\.tmp$/.test(entry.name))
    .map(({ parentPath, name }) => join(parentPath, name));
  const nameOf = (path: string) => relative(stateDir, path).replace(/[-0-9a-f]{36}/, "BOOT");
  return { conflist: parse(conflist), ...Object.fromEntries(files.map((path) => [nameOf(path), parse(path)])) };
}

/** `reader` lists the store's objects. `ipam` is what each agent makes of its allocations' files. */
export async function readStored(cluster: Cluster, reader: Build, nodes: Node[]) {
  const byNode = async (read: (node: Node) => unknown) =>
    Object.fromEntries(await Promise.all(nodes.map(async (node) => [node.name, await read(node)])));
  const stored = {
    ...(await readObjects(cluster, reader)),
    files: await byNode(readFiles),
    ipam: await byNode(async ({ ask }) => JSON.parse((await ask("/v1/ipam")).body)),
  };
  return typesOnly(stored, VOLATILE);
}

/** What was stored for one node, without the names that tell it from another node. */
export function storedFor(stored: Awaited<ReturnType<typeof readStored>>, node: string) {
  const files = Object.entries(stored.files[node]).map(([path, content]) => ({
    [path.replace(/\/pw\w+@.*/, "/ALLOCATION").replace(/\/free-.*/, "/FREED")]: content,
  }));
  const blocks = Object.values(stored.addressblocks).filter(({ spec }) => spec.node === node);
  return { files, blocks, node: stored.nodes[node] };
}

type Ask = Node["ask"];

/** The answer on each route that a daemon lists, and each metric's type and series. */
export async function readServed(daemons: Ask[]) {
  const routes: Record<string, number> = {};
  const metrics: Record<string, { type: string; series: object[] }> = {};
  for (const ask of daemons) {
    const unknown = await ask("/unknown");
    routes["/unknown"] = unknown.status;
    for (const path of unknown.body.match(/\/[\w/]+/g)) routes[path] = (await ask(path)).status;
    let metric: (typeof metrics)[string];
    for (const line of (await ask("/metrics")).body.split("\n")) {
      const [, name, type] = /^# TYPE (\S+) (\S+)/.exec(line) ?? [];
      if (name) metric = metrics[name] ??= { type, series: [] };
      if (!/^\w/.test(line)) continue;
      const labels = line.matchAll(/(\w+)="([^"]*)"/g).map(([, label, value]) => [label, value]);
      metric.series.push({ __name__: /^\w+/.exec(line)[0], ...Object.fromEntries(labels) });
    }
  }
  return { routes, metrics };
}
