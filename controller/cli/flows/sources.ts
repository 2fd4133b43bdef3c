// Where flows come from: this node's agent by its socket, or every node's by way of its pod.

import { addAbortListener } from "node:events";
import { closeSync } from "node:fs";
import { connect } from "node:net";
import { finished } from "node:stream/promises";
import { messageOf } from "@podwire/shared/system/text";
import { parse } from "../../api/parse.ts";
import {
  type FlowBatch,
  type FlowRequest,
  flowBatchSchema,
  HEARTBEAT_MS,
  openSocketPath,
} from "../../api/policy/flow.ts";
import { type Agents, failureOf } from "../cluster/agents.ts";
import { Unanswered } from "../cluster/unanswered.ts";

const SILENCE_MS = 2.5 * HEARTBEAT_MS;
const MAX_LINE_CHARACTERS = 64 * 2 ** 20;

/** Sends a request to one agent, and passes on its answer as it comes. It resolves at the answer's end. */
export type Source = (request: string, onOutput: (text: string) => void, signal: AbortSignal) => Promise<void>;

export const localSource =
  (stateDir: string): Source =>
  async (request, onOutput, signal) => {
    try {
      const { path, fd } = openSocketPath(stateDir);
      const socket = connect(path).setEncoding("utf8").on("data", onOutput);
      using _aborting = addAbortListener(signal, () => socket.destroy());
      socket.write(`${request}\n`);
      await finished(socket).finally(() => closeSync(fd));
    } catch (cause) {
      signal.throwIfAborted();
      const remedy = "check that the agent runs, and run this as root";
      throw new Unanswered(`no agent answers in ${stateDir} (${messageOf(cause).split(/[:,]| \//)[0]}); ${remedy}`, {
        cause,
      });
    }
  };

export const remoteSource =
  (agents: Agents, node: string): Source =>
  async (request, onOutput, signal) => {
    const result = await agents.run(node, ["flows", `--relay=${request}`], { signal, onOutput });
    if (result.exitCode !== 0) throw failureOf(result);
  };

/** Rejects if the agent falls silent, which it never is for long, or ends with no answer. */
export async function readBatches(
  source: Source,
  request: FlowRequest,
  onBatch: (batch: FlowBatch) => void,
): Promise<void> {
  const stop = new AbortController();
  using silence = setTimeout(
    () => stop.abort(new Error(`its agent was silent for ${SILENCE_MS / 1000} s`)),
    SILENCE_MS,
  );
  let rest = "";
  let hasAnswered = false;
  function onOutput(text: string): void {
    silence.refresh();
    const lines = text.split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop() ?? "";
    try {
      if (rest.length > MAX_LINE_CHARACTERS) throw new Error("it is too long");
      for (const line of lines) onBatch(parse(flowBatchSchema, JSON.parse(line)));
      hasAnswered ||= lines.length > 0;
    } catch (cause) {
      stop.abort(new Error(`its answer cannot be read: ${messageOf(cause)}`, { cause }));
    }
  }
  await source(JSON.stringify(request), onOutput, stop.signal);
  stop.signal.throwIfAborted();
  if (!hasAnswered) throw new Error("its agent closed the connection; it serves 16 readers at a time");
}
