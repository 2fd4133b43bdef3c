// `podwire report`: gathers the parts, blanks secrets, and writes the archive.

import { open, rm } from "node:fs/promises";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { messageOf } from "@podwire/shared/system/text";
import { pack } from "tar-stream";
import * as z from "zod/mini";
import { NODES } from "../../api/index.ts";
import { VERSION } from "../../api/version.ts";
import { UsageError } from "../../config/usage-error.ts";
import type { Store } from "../../store/index.ts";
import { type Agents, findAgents, forEachNode } from "../cluster/agents.ts";
import { withCluster } from "../cluster/listing.ts";
import { type ClientConfig, clientConfigOf, type Flags } from "../cluster/settings.ts";
import { Unanswered } from "../cluster/unanswered.ts";
import { diagnose } from "../doctor/diagnose.ts";
import { diagnoseRemotely } from "../doctor/remote.ts";
import { type OutputOptions, printable, report } from "../output/index.ts";
import { readStatus } from "../status/read.ts";
import { collectCluster } from "./cluster.ts";
import { collectNode } from "./node.ts";
import { Parts } from "./parts.ts";
import { redact } from "./redact.ts";

export type ReportOptions = Flags & OutputOptions & { file?: string; node?: string[]; thisNode?: true };

const MAX_NODES = 20;
const FOLDER = "podwire-report";

/** A node names its own files, so the names are held to a form that stays inside the archive's folder. */
const nodePartsSchema = z.object({
  files: z.record(z.string().check(z.regex(/^\w[\w.-]{0,63}$/)), z.string()),
  missing: z.array(z.string()),
});

export async function runReport(options: ReportOptions): Promise<void> {
  const client = clientConfigOf(options);
  if (options.thisNode) return report(options, await collectNode(client), () => []);
  const time = new Date().toISOString().replace(/\.\d+/, "");
  const file = options.file ?? `${FOLDER}-${time.replaceAll(/[-:]/g, "")}.tar.gz`;
  // Opened first, so that a bad path is refused before the wait.
  await using handle = await open(file, "wx", 0o600).catch((cause) => {
    throw new UsageError(`cannot create the archive: ${messageOf(cause)}; give another --file`, { cause });
  });
  try {
    const parts = await collect(client, options.node);
    const missing = parts.missing.sort().map(redact);
    await parts.add("report.json", () => ({ version: 1, release: VERSION, time, missing }));
    await handle.writeFile(await archiveOf(parts.files));
    const files = Object.keys(parts.files).sort();
    const lines = [
      ...missing.map((text) => `left out ${text}`),
      `wrote ${file}, with ${files.length} files; read it before you share it`,
    ];
    await report(options, { file, files, missing }, () => lines.map(printable));
  } catch (error) {
    await rm(file, { force: true });
    throw error;
  }
}

async function collect(client: ClientConfig, named?: string[]): Promise<Parts> {
  const parts = new Parts();
  try {
    await withCluster(client.access, async (list, store) => {
      const status = await parts.add("status.json", () => readStatus(list, store));
      await collectCluster(parts, list);
      const suspects = status?.problems.flatMap(({ kind, name }) => (kind === NODES.kind ? name : [])) ?? [];
      await collectNodes(parts, await findAgents(list, store), store, suspects, named);
    });
  } catch (error) {
    if (!(error instanceof Unanswered) || (!client.node && Object.keys(parts.files).length === 0)) throw error;
    parts.missing.push(`other nodes: ${error.message}`);
    if (client.node) await addNode(parts, client.node, collectNode(client), diagnose(client));
  }
  return parts;
}

async function collectNodes(
  parts: Parts,
  agents: Agents,
  { containers }: Store,
  suspects: string[],
  named?: string[],
): Promise<void> {
  const ranked = [...new Set([...suspects.filter((node) => agents.nodes.includes(node)), ...agents.nodes])];
  const nodes = named ? agents.named(named) : ranked.slice(0, MAX_NODES);
  if (!named && ranked.length > MAX_NODES)
    parts.missing.push(`${ranked.length - MAX_NODES} nodes: --node names others`);
  const pods = agents.daemons.pods ?? [];
  await parts.add("pods.json", () => pods);
  const logs = pods
    .filter(({ component, node = "" }) => component === "controller" || nodes.includes(node))
    .flatMap(({ namespace, name: pod, component: name, restarts }) =>
      (restarts > 0 ? [false, true] : [false]).map((previous) =>
        parts.add(`logs/${pod}${previous ? ".previous" : ""}.log`, () =>
          containers?.log({ namespace, pod, name }, previous),
        ),
      ),
    );
  const inside = forEachNode(nodes, (node) =>
    addNode(parts, node, agents.ask(node, ["report", "--this-node"], nodePartsSchema), diagnoseRemotely(agents, node)),
  );
  await Promise.all([...logs, inside]);
}

async function addNode(
  parts: Parts,
  node: string,
  own: Promise<z.output<typeof nodePartsSchema>>,
  diagnosis: Promise<object>,
): Promise<void> {
  const folder = `nodes/${node}`;
  const doctor = parts.add(`${folder}/doctor.json`, () => diagnosis);
  const { files, missing } = await own.catch((error) => ({ files: {}, missing: [`*: ${messageOf(error)}`] }));
  for (const [name, text] of Object.entries(files)) await parts.add(`${folder}/${name}`, () => text);
  parts.missing.push(...missing.map((text) => `${folder}/${text}`));
  await doctor;
}

async function archiveOf(files: Record<string, string>): Promise<Buffer> {
  const archive = pack();
  for (const [name, text] of Object.entries(files).sort())
    archive.entry({ name: `${FOLDER}/${name}`, mode: 0o600 }, redact(text));
  archive.finalize();
  return gzipSync(await buffer(archive));
}
