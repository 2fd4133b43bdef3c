import { readFileSync } from "node:fs";
import { join } from "node:path";
import { run } from "../../support/process.ts";
import type { Cluster } from "./cluster.ts";
import { AGNHOST_IMAGE, PAUSE_IMAGE } from "./images.ts";
import { tools } from "./tools.ts";

export interface Selection {
  /** Regular expressions, matched against the tests' full names. */
  focus: string;
  skip?: string;
  timeoutMs?: number;
}

/** The five conformance tests of pod traffic and hostPorts. */
export const POD_NETWORK_TESTS: Selection = {
  focus: "Granular Checks: Pods should function.*Conformance|HostPort validates",
};

interface SpecReport {
  LeafNodeType: string;
  LeafNodeText: string;
  State: string;
  Failure?: { Message: string };
}

/** The network tests run nginx only as a pod that stays up. */
const STAND_INS = { agnhost: AGNHOST_IMAGE, busybox: PAUSE_IMAGE, nginx: PAUSE_IMAGE, pause: PAUSE_IMAGE };

/** Runs tests of Kubernetes' own end-to-end suite. Gives the names of those that passed, and why the others failed. */
export async function runUpstream(cluster: Cluster, { focus, skip, timeoutMs = 280_000 }: Selection) {
  const suite = join(await tools("e2e"), "e2e.test");
  await nameImages(cluster, suite);
  const report = join(cluster.scope.tempDir(), "report.json");
  await cluster.namespace.attempt(
    [
      suite,
      `--kubeconfig=${cluster.kubeconfig}`,
      `--kubectl-path=${await tools("kubernetes")}/kubectl`,
      "--provider=skeleton",
      `--ginkgo.focus=${focus}`,
      ...(skip ? [`--ginkgo.skip=${skip}`] : []),
      `--ginkgo.timeout=${timeoutMs}ms`,
      `--ginkgo.json-report=${report}`,
    ],
    { timeoutMs: timeoutMs + 60_000, env: { KUBECACHEDIR: cluster.scope.tempDir() } },
  );
  const specs: SpecReport[] = JSON.parse(readFileSync(report, "utf8"))[0].SpecReports;
  return {
    passed: specs.filter((spec) => spec.LeafNodeType === "It" && spec.State === "passed").map((s) => s.LeafNodeText),
    failed: specs
      .filter((spec) => !["passed", "skipped", "pending"].includes(spec.State))
      .map((spec) => `${spec.LeafNodeText || spec.LeafNodeType}: ${spec.Failure?.Message}`),
  };
}

/** Gives the test images the names that the suite would pull. */
async function nameImages(cluster: Cluster, suite: string): Promise<void> {
  const wanted = (await run([suite, "--list-images"])).split("\n");
  for (const [kind, image] of Object.entries(STAND_INS)) {
    const names = wanted.filter((name) => name.includes(`/${kind}:`));
    for (const node of cluster.nodes) await node.ctr("images", "tag", "--force", image, ...names);
  }
}
