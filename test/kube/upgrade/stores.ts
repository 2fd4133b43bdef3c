// The three places where a cluster keeps its state, each on a network of its own.
import { join } from "node:path";
import { vi } from "vitest";
import { openStore } from "../../../controller/runtime/open-store.ts";
import type { Store } from "../../../controller/store/index.ts";
import { eventually, type Namespace, type Scope } from "../../support/index.ts";
import { startControlPlane, tools } from "../harness/index.ts";
import { relay } from "../harness/kubeconfig.ts";
import { API_ADDRESS, createNetwork, type Host } from "../harness/network.ts";
import type { Build } from "./builds.ts";

type Env = Record<string, string>;

export interface Backend {
  /** Holds the store, and is every host's gateway. */
  namespace: Namespace;
  addHost(name: string): Promise<Host>;
  /** For the objects that Kubernetes would keep, such as Pods. podwire's own go through `create`. */
  store: Store;
  /** The environment of an operator's commands. */
  operator: Env;
  /** The environment of the controller, or of a node's agent. */
  envOf(node?: string): Promise<Env>;
  /** Applies a build's CRDs and RBAC rules, where the store has any. */
  install(build: Build): Promise<void>;
  /** Creates objects as a user of that build would. */
  create(build: Build, objects: object[]): Promise<unknown>;
}

const asList = (items: object[]) => ({ input: JSON.stringify({ apiVersion: "v1", kind: "List", items }) });

async function startKubernetes(scope: Scope): Promise<Backend> {
  const plane = await startControlPlane(scope, { dualStack: true });
  vi.stubEnv("KUBECONFIG", await plane.loopbackKubeconfig());
  const store = await openStore("kubernetes", {}).finally(vi.unstubAllEnvs);
  scope.defer(() => store.close());
  return {
    namespace: plane.namespace,
    addHost: plane.addHost,
    store,
    operator: { KUBECONFIG: plane.kubeconfig },
    envOf: async (node) => ({
      KUBECONFIG: await plane.serviceAccountKubeconfig(node ? "podwire-agent" : "podwire-controller", { node }),
    }),
    async install({ root }) {
      await plane.kubectl(["apply", "-k", join(root, "manifests")]);
      await plane.kubectl(["wait", "--for=condition=Established", "crd", "--all"]);
    },
    create: (_build, objects) => plane.kubectl(["create", "-f", "-"], asList(objects)),
  };
}

async function startDirectory(scope: Scope): Promise<Backend> {
  const spec = `dir:${join(scope.tempDir(), "store")}`;
  return standalone(await createNetwork(scope, [4, 6]), spec, spec);
}

async function startEtcd(scope: Scope): Promise<Backend> {
  const network = await createNetwork(scope, [4, 6]);
  const url = `http://${API_ADDRESS}:2379`;
  const etcd = network.namespace.start([
    join(await tools("kubernetes"), "server"),
    ...[`--data-dir=${scope.tempDir()}`, "--unsafe-no-fsync", "--log-level=error"],
    ...["--listen-client-urls=http://0.0.0.0:2379", `--advertise-client-urls=${url}`],
  ]);
  scope.defer(() => etcd.stop("SIGKILL"));
  await eventually(() => network.namespace.run(["curl", "-fsS", "--noproxy", "*", `${url}/health`]), 60_000);
  return standalone(network, `etcd:${url}`, `etcd:http://127.0.0.1:${await relay(network.namespace, 2379)}`);
}

/** `ownSpec` is how the test's process reaches the store. */
function standalone(network: Pick<Backend, "namespace" | "addHost">, spec: string, ownSpec: string): Backend {
  const env = { PODWIRE_STORE: spec };
  let store: Store;
  return {
    ...network,
    get store() {
      return store;
    },
    operator: env,
    envOf: async () => env,
    async install({ executable }) {
      if (store) return;
      // The first build makes the store, before the test's own client can.
      const namespace = { apiVersion: "v1", kind: "Namespace", metadata: { name: "default" } };
      await network.namespace.run([executable, "apply", "-f", "-"], { ...asList([namespace]), env });
      store = await openStore(ownSpec, {});
      network.namespace.scope.defer(() => store.close());
    },
    create: ({ executable }, objects) =>
      network.namespace.run([executable, "apply", "-f", "-"], { ...asList(objects), env }),
  };
}

export const BACKENDS = { Kubernetes: startKubernetes, "a directory": startDirectory, etcd: startEtcd };
