import { join } from "node:path";
import { Prefix } from "@podwire/shared/ip";
import { blockName } from "../../../controller/api/block.ts";
import { BLOCKS, NAMESPACES as NAMESPACE_KIND, PODS } from "../../../controller/api/index.ts";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import { openStore } from "../../../controller/runtime/open-store.ts";
import { startControlPlane } from "../../kube/harness/control-plane.ts";
import { MANIFESTS } from "../../kube/harness/podwire.ts";
import { type AgentHost, agentHost } from "../../support/agent.ts";
import { PODWIRE } from "../../support/plugin.ts";
import type { Scope } from "../../support/scope.ts";
import {
  addressesOf,
  blocksOf,
  NAMESPACES,
  namespace,
  namespaceName,
  PODS_EACH,
  POLICIES_EACH,
  podOf,
  policyOf,
} from "./workload.ts";

const SERVICE_ACCOUNTS = { apiVersion: "v1", kind: "ServiceAccount", plural: "serviceaccounts" };
const WRITERS = 10;

/** A real API server with the whole workload, and two nodes with no kubelet: one enforces policy, and one does not. */
export async function startCluster(scope: Scope) {
  const plane = await startControlPlane(scope, { dualStack: true });
  await plane.kubectl(["apply", "-f", join(MANIFESTS, "crds")]);
  await plane.kubectl(["wait", "--for=condition=Established", "crd", "--all"]);
  const store = await openStore("kubernetes", { kubeconfig: await plane.loopbackKubeconfig() });
  scope.defer(() => store.close());
  const env = { KUBECONFIG: plane.kubeconfig };
  plane.namespace.start([PODWIRE, "controller", "--cluster-cidr=10.244.0.0/16,fd00:10:244::/56"], { env });
  const guarded = agentHost(scope, await plane.addBareNode("guarded"), [], env);
  const plain = agentHost(scope, await plane.addBareNode("plain"), ["--network-policy=false"], env);

  const report = (space: number, name: string, addresses: string[]) =>
    store.patch(
      PODS,
      { namespace: namespaceName(space), name },
      { status: { podIP: addresses[0], podIPs: addresses.map((ip) => ({ ip })) } },
    );

  async function fill(space: number): Promise<void> {
    await store.create(NAMESPACE_KIND, namespace(space));
    await store.create(SERVICE_ACCOUNTS, { metadata: { namespace: namespaceName(space), name: "default" } });
    for (let index = 0; index < POLICIES_EACH; index++) await store.create(NETWORK_POLICIES, policyOf(space, index));
    // The namespace's last pod is a real one.
    for (let index = 0; index < PODS_EACH - 1; index++) {
      const labels = { app: `app-${index % POLICIES_EACH}` };
      await store.create(PODS, podOf(space, `pod-${index}`, `elsewhere-${index}`, labels));
      await report(space, `pod-${index}`, addressesOf(space, index));
    }
  }
  // Pinned, because these nodes do not exist.
  for (let index = 0; index < PODS_EACH - 1; index++) {
    for (const cidr of blocksOf(index).map((text) => Prefix.parse(text))) {
      const spec = { cidr: String(cidr), node: `elsewhere-${index}`, pinned: true };
      await store.create(BLOCKS, { metadata: { name: blockName(cidr) }, spec });
    }
  }
  const spaces = Array.from({ length: NAMESPACES }).keys();
  await Promise.all(
    Array.from({ length: WRITERS }, async () => {
      for (const space of spaces) await fill(space);
    }),
  );
  await Promise.all([guarded.startAgent(), plain.startAgent()]);

  async function startPod(node: AgentHost, space: number, name: string) {
    await store.create(PODS, podOf(space, name, node.name, { role: "server", app: "app-0" }));
    const pod = await node.addPod(name, { namespace: namespaceName(space) });
    await report(space, name, pod.addresses);
    return Object.assign(pod, { node, ref: { namespace: namespaceName(space), name } });
  }
  return { store, guarded, plain, startPod };
}
