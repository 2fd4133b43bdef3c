import type { AgentHost } from "../../support/agent.ts";
import { PODWIRE } from "../../support/index.ts";

/** Runs a command on a node. Only the state directory is given: the rest comes from the agent's record. */
export function podwire(node: AgentHost, ...words: string[]) {
  return node.namespace.attempt([PODWIRE, ...words], {
    env: { PODWIRE_STATE_DIR: node.stateDir, KUBECONFIG: "/dev/null" },
  });
}

export async function podwireJson(node: AgentHost, ...words: string[]) {
  const { exitCode, stdout, stderr } = await podwire(node, ...words, "-o", "json");
  if (!stdout) throw new Error(`podwire ${words.join(" ")} exited with ${exitCode}: ${stderr}`);
  return { exitCode, ...JSON.parse(stdout) };
}
