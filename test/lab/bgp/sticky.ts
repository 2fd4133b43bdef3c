import { NAMESPACES, PODS, STATEFUL_SETS } from "../../../controller/api/index.ts";
import type { AgentHost, AgentPod } from "../../support/agent.ts";
import { addPodSoon } from "../addresses/site.ts";
import type { BgpSite } from "./site.ts";

const STICKY = { annotations: { "podwire.io/sticky": "true" } };

/** Plays the StatefulSet controller and the kubelets for one sticky pod. */
export async function stickyPod({ store, remove }: BgpSite) {
  const [set, ref] = ["db", "db-0"].map((name) => ({ name, namespace: "default" }));
  await store.create(NAMESPACES, { metadata: { name: "default" } });
  await store.create(STATEFUL_SETS, { metadata: set, spec: { replicas: 1 } });
  const metadata = { ...ref, ...STICKY, ownerReferences: [{ kind: "StatefulSet", name: set.name }] };
  return {
    async startOn(node: AgentHost): Promise<AgentPod> {
      await store.create(PODS, { metadata, spec: { nodeName: node.name } });
      return addPodSoon(node, ref.name, STICKY);
    },
    async end(pod: AgentPod): Promise<void> {
      await pod.del();
      await remove(PODS, ref.name, ref.namespace);
    },
  };
}
