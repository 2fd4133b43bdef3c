// Upstream's CRD and conformance suite for ClusterNetworkPolicy.
import { join } from "node:path";
import { eventually, run } from "../../support/index.ts";
import { AGNHOST_IMAGE } from "../harness/images.ts";
import { type Cluster, type ControlPlane, tools } from "../harness/index.ts";

/** The CRD of the experimental channel, which has every field. Without a version, the suite's own. */
export async function installCrd(plane: Pick<ControlPlane, "kubectl">, version?: string): Promise<void> {
  const module = `sigs.k8s.io/network-policy-api${version ? `@${version}` : ""}`;
  const { Dir } = JSON.parse(
    await run(["go", "mod", "download", "-json", module], { cwd: join(import.meta.dirname, "conformance") }),
  );
  const file = join(Dir, "config/crd/experimental/policy.networking.k8s.io_clusternetworkpolicies.yaml");
  await plane.kubectl(["apply", "--server-side", "-f", file]);
  await eventually(() => plane.kubectl(["get", "clusternetworkpolicies"]));
}

/** Gives the names of the tests that passed, and all that the suite printed if one did not. */
export async function runConformance(cluster: Cluster, flags: string[], timeoutMs: number) {
  const command = [
    join(await tools("conformance"), "conformance.test"),
    "-test.v",
    `-image=${AGNHOST_IMAGE}`,
    ...flags,
  ];
  const { exitCode, stdout, stderr } = await cluster.namespace.attempt(command, {
    env: { KUBECONFIG: cluster.kubeconfig },
    timeoutMs,
  });
  const passed = Array.from(stdout.matchAll(/--- PASS: TestConformance\/(\w+) /g), ([, name]) => name);
  return { passed, failure: exitCode === 0 ? undefined : stdout + stderr };
}
