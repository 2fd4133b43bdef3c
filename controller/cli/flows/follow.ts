// `podwire flows --follow`. A node that drops out is asked again, so a stream outlasts a rollout.

import { setTimeout as pause } from "node:timers/promises";
import { messageOf } from "@podwire/shared/system/text";
import type { FlowBatch, FlowRequest } from "../../api/policy/flow.ts";
import { UsageError } from "../../config/usage-error.ts";
import { formatJson, formatYaml, isForPeople, type OutputOptions, printLines, printNotes } from "../output/index.ts";
import type { Nodes } from "./nodes.ts";
import { flowAsLine, leftOutNote, type NodeFlow, publicFlow, STREAM_HEADING } from "./render.ts";
import { readBatches, type Source } from "./sources.ts";

const MAX_STREAMS = 256;
const RETRY_MS = 5000;
/** How often to look for new nodes while every stream is up. */
const RELIST_MS = 60_000;
/** The least time between two notes of one node's flood. */
const NOTE_GAP_MS = 10_000;

interface Stream {
  request: FlowRequest;
  findNodes(): Promise<Nodes>;
  /** Names the pods, and leaves out the flows that were not asked for. */
  select(flows: NodeFlow[]): Promise<NodeFlow[]>;
}

/** Runs until the process is stopped, or its reader leaves. */
export async function follow(options: OutputOptions, { request, findNodes, select }: Stream): Promise<void> {
  const open = new Set<string>();
  /** By node: the time of its latest flow, and what was last said of it. */
  const latest = new Map<string, string>();
  const said = new Map<string, { text: string; at: number }>();
  let printing = Promise.resolve();

  function say(topic: string, text: string | undefined, gapMs = 0): void {
    const last = said.get(topic);
    if (!text || text === last?.text || (last && performance.now() - last.at < gapMs)) return;
    said.set(topic, { text, at: performance.now() });
    printNotes([text]);
  }

  async function print(flows: NodeFlow[]): Promise<void> {
    const selected = await select(flows).catch((error) => {
      say("names", `cannot name pods: ${messageOf(error)}`);
      return flows;
    });
    for (const flow of selected.sort((a, b) => Date.parse(a.time) - Date.parse(b.time))) {
      if (isForPeople(options)) await printLines([flowAsLine(flow)]);
      else if (options.output === "json") await printLines([formatJson(publicFlow(flow), 0)]);
      else await printLines(["---", ...(await formatYaml(publicFlow(flow)))]);
    }
  }

  async function listen(node: string, source: Source): Promise<void> {
    // A new stream starts with all that the node remembers.
    const shown = latest.get(node) ?? "";
    function onBatch({ flows, note, leftOut }: FlowBatch): void {
      say(`note ${node}`, note && `node ${node}: ${note}`);
      say(`flood ${node}`, leftOutNote({ node, leftOut }, request.verdicts)[0], NOTE_GAP_MS);
      if (said.has(node)) say(node, `node ${node} answers again`);
      const fresh = flows.filter(({ time }) => time > shown).map((flow) => ({ ...flow, node }));
      for (const { time } of fresh) if (time > (latest.get(node) ?? "")) latest.set(node, time);
      printing = printing.then(() => print(fresh));
    }
    open.add(node);
    const why = await readBatches(source, request, onBatch).then(() => "its agent has stopped", messageOf);
    say(node, `node ${node} is not shown: ${why}; trying again`);
    open.delete(node);
  }

  let nodes = await findNodes();
  if (nodes.sources.size > MAX_STREAMS)
    throw new UsageError(`--follow takes ${MAX_STREAMS} nodes at most; name some with --node`);
  say("nodes", nodes.note);
  if (isForPeople(options)) await printLines([STREAM_HEADING]);
  process.stdout.once("error", () => process.exit(0));
  for (let listedAt = performance.now(); ; ) {
    for (const [node, source] of nodes.sources) if (!open.has(node)) void listen(node, source);
    await pause(RETRY_MS);
    if (open.size >= nodes.sources.size && performance.now() - listedAt < RELIST_MS) continue;
    listedAt = performance.now();
    nodes = await findNodes().catch(() => nodes);
  }
}
