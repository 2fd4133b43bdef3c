import { join } from "node:path";
import type { Namespace } from "../../support/namespace.ts";
import type { RunOptions } from "../../support/process.ts";
import { tools } from "./tools.ts";

/** Ways to run kubectl in a namespace, as the user of a kubeconfig. */
export async function kubectlOf(namespace: Namespace, kubeconfig: string) {
  const program = [join(await tools("kubernetes"), "kubectl"), `--cache-dir=${namespace.scope.tempDir()}`];
  const asUser = (run: RunOptions = {}) => ({ ...run, env: { KUBECONFIG: kubeconfig, ...run.env } });
  const kubectl = (args: string[], run?: RunOptions) => namespace.run([...program, ...args], asUser(run));
  return {
    /** Gives standard output, and rejects with standard error. `--kubeconfig` picks another user. */
    kubectl,
    tryKubectl: (args: string[], run?: RunOptions) => namespace.attempt([...program, ...args], asUser(run)),
    /** What `kubectl get ... -o json` prints. */
    get: async (...args: string[]) => JSON.parse(await kubectl(["get", ...args, "-o", "json"])),
    apply: (...items: object[]) =>
      kubectl(["apply", "-f", "-"], { input: JSON.stringify({ apiVersion: "v1", kind: "List", items }) }),
  };
}
