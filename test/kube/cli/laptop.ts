import { PODWIRE } from "../../support/index.ts";
import type { Cluster } from "../harness/index.ts";

/** Runs podwire on a host that is no node, with nothing but a kubeconfig. */
export function laptopOf({ outside, kubeconfig, scope }: Cluster) {
  const env = { KUBECONFIG: kubeconfig, PODWIRE_STATE_DIR: scope.tempDir() };
  const podwire = (...words: string[]) => outside.namespace.attempt([PODWIRE, ...words], { env, timeoutMs: 290_000 });
  async function json(...words: string[]) {
    const { exitCode, stdout, stderr } = await podwire(...words, "-o", "json");
    if (!stdout) throw new Error(`podwire ${words.join(" ")} exited with ${exitCode}: ${stderr}`);
    return { exitCode, ...JSON.parse(stdout) };
  }
  return { podwire, json, start: (...words: string[]) => outside.namespace.start([PODWIRE, ...words], { env }) };
}
