// `podwire flows`: asks each node's agent, and merges the answers.

import { messageOf } from "@podwire/shared/system/text";
import { NAMESPACES, PODS } from "../../api/index.ts";
import { auditedAmong, readNamespace } from "../../api/namespace.ts";
import type { Kind, Ref } from "../../api/object.ts";
import { parse } from "../../api/parse.ts";
import { type FlowBatch, type FlowRequest, flowRequestSchema, VERDICTS } from "../../api/policy/flow.ts";
import { blaming, UsageError } from "../../config/usage-error.ts";
import type { Store } from "../../store/index.ts";
import { forEachNode } from "../cluster/agents.ts";
import { ifPermitted, type List, withCluster } from "../cluster/listing.ts";
import { clientConfigOf, type Flags } from "../cluster/settings.ts";
import { Unanswered } from "../cluster/unanswered.ts";
import { formatYaml, isForPeople, type OutputOptions, printLines, printNotes, report } from "../output/index.ts";
import { type Filter, type FilterOptions, filterOf, involves, namespaceOf } from "./filter.ts";
import { follow } from "./follow.ts";
import { PodNames } from "./names.ts";
import { findNodes, type Nodes, thisNode } from "./nodes.ts";
import { flowsAsLines, leftOutNote, type NodeFlow, publicFlow } from "./render.ts";
import { localSource, readBatches } from "./sources.ts";
import { suggest } from "./suggest.ts";

export type FlowsOptions = Flags & OutputOptions & FilterOptions & { node?: string[]; follow?: true; relay?: string };

interface Answer {
  flows: NodeFlow[];
  leftOut: FlowBatch["leftOut"];
  /** The nodes that did not answer. */
  unanswered: string[];
  notes: string[];
}

export async function runFlows(options: FlowsOptions): Promise<void> {
  const client = clientConfigOf(options);
  if (options.relay) return relay(client.stateDir, options.relay);
  const filter = filterOf(options);
  const recordAllowed = filter.verdicts.includes("allowed") && options.verdict !== undefined;
  const request = { verdicts: filter.verdicts, follow: options.follow === true, recordAllowed };

  async function run(nodes: () => Promise<Nodes>, list?: List): Promise<void> {
    const names = list && new PodNames(list);
    const select = async (flows: NodeFlow[]): Promise<NodeFlow[]> =>
      (names ? await names.add(flows) : flows).filter((flow) => involves(filter, flow));
    if (options.follow) return follow(options, { request, findNodes: nodes, select });
    const answer = await gather(await nodes(), request);
    answer.flows = await select(answer.flows);
    if (list && names && options.suggest) await printSuggestion(options, answer, filter, list, names);
    else await printFlows(options, answer);
    if (answer.unanswered.length > 0) process.exitCode = 3;
  }

  try {
    await withCluster(client.access, async (list, store) => {
      if (store.registersNodes) await checkNames(store, filter);
      await run(() => findNodes(client, list, store, options.node), list);
    });
  } catch (error) {
    // A node's own flows need no cluster, which may be the very thing that a policy has cut off.
    if (!(error instanceof Unanswered) || !client.node || options.suggest) throw error;
    printNotes([error.message]);
    await run(async () => thisNode(client, options.node));
  }
}

/** A mistyped name must not pass for one with no denials. */
async function checkNames(store: Store, { namespace, pod }: Filter): Promise<void> {
  const isMissing = (kind: Kind, ref: Ref): Promise<boolean | undefined> =>
    ifPermitted(store.get(kind, ref).then((object) => !object));
  if (namespace && (await isMissing(NAMESPACES, { name: namespace }))) {
    throw new UsageError(`there is no namespace ${namespace}; kubectl get namespaces lists them`);
  }
  if (pod && (await isMissing(PODS, { namespace, name: pod }))) {
    printNotes([`there is no pod ${namespace}/${pod} now, so only an earlier one's flows can show`]);
  }
}

/** Runs in an agent's pod for a caller elsewhere, and ends when that caller's input does. */
async function relay(stateDir: string, text: string): Promise<void> {
  const request = blaming("--relay", () => parse(flowRequestSchema, JSON.parse(text)));
  if (request.follow) process.stdin.on("end", () => process.exit(0)).resume();
  await localSource(stateDir)(text, (output) => process.stdout.write(output), new AbortController().signal);
  if (request.follow) process.exit(0);
}

async function gather({ sources, note }: Nodes, request: FlowRequest): Promise<Answer> {
  const leftOut = { denied: 0, audit: 0, allowed: 0 };
  const answer: Answer = { flows: [], leftOut, unanswered: [], notes: note ? [note] : [] };
  await forEachNode([...sources.keys()], async (node) => {
    function onBatch(batch: FlowBatch): void {
      for (const flow of batch.flows) answer.flows.push({ ...flow, node });
      for (const verdict of VERDICTS)
        if (request.verdicts.includes(verdict)) leftOut[verdict] += batch.leftOut[verdict];
      answer.notes.push(
        ...leftOutNote({ ...batch, node }, request.verdicts),
        ...(batch.note ? [`node ${node}: ${batch.note}`] : []),
      );
    }
    const source = sources.get(node);
    await (source && readBatches(source, request, onBatch))?.catch((error) => {
      answer.unanswered.push(node);
      answer.notes.push(`node ${node} is not shown: ${messageOf(error)}`);
    });
  });
  answer.flows.sort((a, b) => Date.parse(a.time) - Date.parse(b.time));
  return answer;
}

async function printFlows(options: OutputOptions, answer: Answer): Promise<void> {
  await report(options, { ...answer, flows: answer.flows.map(publicFlow) }, () => flowsAsLines(answer.flows));
  if (isForPeople(options)) printNotes(answer.notes);
}

async function printSuggestion(
  options: FlowsOptions,
  answer: Answer,
  filter: Filter,
  list: List,
  names: PodNames,
): Promise<void> {
  // Outside audit mode, allowed connections are recorded only in part. A policy made of them would cut off the rest.
  const namespaces = options.verdict ? undefined : (await list(NAMESPACES, readNamespace)).items;
  const audited = namespaces && auditedAmong(namespaces);
  const isWanted = (pod?: string): boolean =>
    pod !== undefined && (filter.isAskedFor?.(pod) ?? true) && (audited?.includes(namespaceOf(pod)) ?? true);
  const flows = answer.flows.filter(({ direction, from, to }) => isWanted((direction === "egress" ? from : to).pod));
  const { policies, notes } = suggest(flows, names.isForPods);
  const hint =
    "there is nothing to suggest; annotate a namespace with podwire.io/policy-mode=audit, and let its traffic run";
  printNotes([...answer.notes, ...notes, ...(policies.length > 0 ? [] : [hint])]);
  if (options.output === "json") return report(options, { apiVersion: "v1", kind: "List", items: policies }, () => []);
  for (const policy of policies) await printLines(["---", ...(await formatYaml(policy))]);
}
