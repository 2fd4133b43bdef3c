import { once } from "node:events";
import { get, type IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { messageOf } from "@podwire/shared/system/text";
import type { Check } from "../../agent/features/check.ts";
import { isServing } from "../../api/block.ts";
import type { AgentSettings } from "../../config/index.ts";

const TIMEOUT_MS = 5000;
const LOG = "on Kubernetes, kubectl -n kube-system logs shows it";

/** Asks this node's agent over HTTP. */
export async function askAgent(
  listen: AgentSettings["listen"],
  path: string,
): Promise<{ status?: number; body: string }> {
  const host = ["", "0.0.0.0", "::"].includes(listen.host) ? "127.0.0.1" : listen.host;
  const request = get({ host, port: listen.port, path, agent: false, signal: AbortSignal.timeout(TIMEOUT_MS) });
  const response: IncomingMessage = (await once(request, "response"))[0];
  return { status: response.statusCode, body: await text(response) };
}

export const checkAgent: Check = async ({ settings: { listen } }) => {
  try {
    const { status, body } = await askAgent(listen, "/readyz");
    if (status === 200) return [];
    const problem = `the agent is not ready: ${body.trim().slice(0, 500)}`;
    return [{ problem, remedy: `remove that cause, and it recovers by itself; its log has more (${LOG})` }];
  } catch (error) {
    const problem = `no agent answers on port ${listen.port} (${messageOf(error)}), so this node learns of no change`;
    return [{ problem, remedy: `start or restart it, and read its log (${LOG})` }];
  }
};

export const checkLeases: Check = async ({ state }) => {
  const { node, blockIndex } = await state();
  const faults = node.problems.map((problem) => ({ problem, remedy: "correct or remove that annotation of the Node" }));
  if (blockIndex.routedTo(node.name).some(isServing)) return faults;
  const reason = node.condition?.unavailable ? `: ${node.condition.message}` : "";
  const remedy = "run podwire status, which shows whether a controller runs and a pool has room for this node";
  return [...faults, { problem: `the node has no block that is open to new pods${reason}`, remedy }];
};
