import { vi } from "vitest";
import { BLOCKS, EVENTS, NODES, PODS, POOLS } from "../../../controller/api/index.ts";
import { LEASES } from "../../../controller/runtime/lease.ts";
import { openStore } from "../../../controller/runtime/open-store.ts";
import { operate } from "../../lab/addresses/operator.ts";
import { eventually, PODWIRE, type Scope, start, testScope } from "../../support/index.ts";
import { MANIFESTS, startControlPlane } from "../harness/index.ts";

export type Plane = Awaited<ReturnType<typeof startPlane>>;

/** An API server with podwire's manifests. It has no kubelet, so tests start the controller, and play its nodes. */
export async function startPlane(scope: Scope) {
  const plane = await startControlPlane(scope, { dualStack: true });
  await plane.kubectl(["apply", "-k", MANIFESTS]);
  const loopback = await plane.loopbackKubeconfig();
  vi.stubEnv("KUBECONFIG", loopback);
  const store = await openStore("kubernetes", {});
  scope.defer(store.close);
  const operator = operate(store);
  await eventually(() => Promise.all([POOLS, BLOCKS].map(operator.list)));
  const account = await plane.serviceAccountKubeconfig("podwire-controller");
  let hosts = 0;

  return {
    ...plane,
    ...operator,
    loopback,

    /** The built executable, with the rights that the manifests give it. */
    startController: (flags = "--cluster-cidr 10.244.0.0/16", owner = testScope()) =>
      start(owner, plane.namespace.enter([PODWIRE, "controller", ...flags.split(" ").filter(Boolean)]), {
        env: { KUBECONFIG: account },
      }),

    addNode(name: string, { spec = {}, address = `198.51.100.${(hosts++ % 250) + 1}`, ...metadata } = {}) {
      const status = { addresses: [{ type: "InternalIP", address }] };
      return store.create(NODES, { metadata: { name, ...metadata }, spec, status });
    },

    /** Writes what the node's agent would. */
    report(name: string, parts = {}) {
      const report = { version: 1, addresses: [], mode: "auto", blocks: [], want: [], released: [], ...parts };
      return store.patch(NODES, { name }, { annotations: { "podwire.io/report": JSON.stringify(report) } });
    },

    /** Removes what a test made. Its controllers must have stopped. */
    async clear() {
      for (const kind of [PODS, NODES, POOLS, BLOCKS, EVENTS]) {
        const objects = await operator.list(kind);
        await Promise.all(objects.map(({ metadata }) => operator.remove(kind, metadata.name, metadata.namespace)));
      }
      await operator.remove(LEASES, "podwire-controller", "kube-system");
    },
  };
}
