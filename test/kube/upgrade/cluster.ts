// A cluster of namespaces in which each daemon can run either build. The test plays the kubelets.
import { expect } from "vitest";
import { addressesOn } from "../../lab/networks/inspect.ts";
import { agentHost, httpGet, type PodOptions } from "../../support/agent.ts";
import { bridge, type Daemon, echoServer, eventually, Namespace, type Scope, veth } from "../../support/index.ts";
import { actAsSwitch } from "../../support/links.ts";
import type { Host } from "../harness/index.ts";
import type { Build } from "./builds.ts";
import type { Backend } from "./stores.ts";

export const TIMEOUT_MS = 60_000;
const CONTROLLER_PORT = 9278;
const PODS = { apiVersion: "v1", kind: "Pod", plural: "pods" };

// Nothing expires while the test runs, so whatever goes missing was lost.
const CONTROLLER_FLAGS = [
  "--cluster-cidr=10.244.0.0/16,fd00:10:244::/56",
  "--quarantine=1h",
  `--listen=127.0.0.1:${CONTROLLER_PORT}`,
];
const AGENT_FLAGS = ["--block-grace=1h", "--cooldown=1h", "--no-masquerade=198.18.0.0/24"];

export type Cluster = Awaited<ReturnType<typeof createCluster>>;
export type Node = Awaited<ReturnType<Cluster["addNode"]>>;
export type Pod = Awaited<ReturnType<Cluster["startPod"]>>;

export interface PodSpec extends PodOptions {
  labels?: Record<string, string>;
  ownerReferences?: object[];
}

export async function createCluster(scope: Scope, backend: Backend) {
  const router = backend.namespace;
  router.sysctl("ipv4/ip_forward", 1);
  router.sysctl("ipv6/conf/all/forwarding", 1);
  actAsSwitch(router);
  const end = (namespace: Namespace, name: string, [v4, v6]: string[], host: number) => ({
    namespace,
    name,
    addresses: [`${v4}${host}/24`, `${v6}${host}/64`],
    gateways: host === 1 ? [] : [`${v4}1`, `${v6}1`],
  });
  const [farSubnets, outerSubnets] = [
    ["198.51.100.", "2001:db8:1::"],
    ["203.0.113.", "2001:db8:2::"],
  ];
  const farLink = await bridge(end(router, "far", farSubnets, 1));
  const outside = await Namespace.create(scope, "outside");
  await veth(end(router, "out", outerSubnets, 1), end(outside, "eth0", outerSubnets, 2));
  await echoServer(outside);
  let farHosts = 10;
  let controller: Daemon | undefined;
  const daemons: [name: string, daemon: Daemon][] = [];

  return {
    scope,
    backend,
    /** A host beyond the router. Neither has a route to any pod. */
    outside: Object.assign(outside, { addresses: outerSubnets.map((subnet) => `${subnet}2`) }),
    askController: (path: string) => httpGet(router, CONTROLLER_PORT, path),

    /** Runs a command as an operator. */
    podwire: ({ executable }: Build, line: string) =>
      router.attempt([executable, ...line.split(" ")], {
        env: { ...backend.operator, PODWIRE_STATE_DIR: scope.tempDir() },
      }),

    /** Starts the controller, or replaces it, and waits until it leads. */
    async runController(build: Build): Promise<void> {
      if (controller) expect(await controller.stop()).toBe(0);
      controller = router.start([build.executable, "controller", ...CONTROLLER_FLAGS], { env: await backend.envOf() });
      daemons.push([`the controller of ${build.name}`, controller]);
      await eventually(async () => {
        expect((await httpGet(router, CONTROLLER_PORT, "/metrics")).body).toContain("\npodwire_controller_leader 1");
      }, TIMEOUT_MS);
    },

    /** A host in another subnet than those of `backend.addHost`. */
    async addFarHost(name: string): Promise<Host> {
      const [namespace, number] = [await Namespace.create(scope, name), ++farHosts];
      await farLink.attach(end(namespace, "eth0", farSubnets, number));
      return { name, namespace, addresses: farSubnets.map((subnet) => `${subnet}${number}`) };
    },

    /** Registers a host, and runs that build's agent on it. */
    async addNode(host: Host, build: Build, annotations: Record<string, string> = {}) {
      const { name, namespace } = host;
      namespace.sysctl("ipv4/ip_forward", 0);
      await echoServer(namespace);
      const metadata = { name, labels: { site: "lab" }, annotations };
      const status = { addresses: host.addresses.map((address) => ({ type: "InternalIP", address })) };
      await backend.create(build, [{ apiVersion: "v1", kind: "Node", metadata, status }]);
      const node = {
        ...agentHost(scope, host, AGENT_FLAGS, await backend.envOf(name)),
        build,
        /** Starts the agent, or replaces it, and waits until it is ready, which takes its plugin being installed. */
        async runAgent(next: Build): Promise<void> {
          if (node.agent()) expect(await node.agent().stop()).toBe(0);
          node.build = next;
          node.useExecutable(next.executable);
          daemons.push([`the agent of ${next.name} on ${name}`, node.launchAgent()]);
          await node.ready();
        },
        /** Runs a command on the node. */
        podwire: ({ executable }: Build, line: string) =>
          namespace.attempt([executable, ...line.split(" "), `--state-dir=${node.stateDir}`], {
            env: backend.operator,
          }),
      };
      await node.runAgent(build);
      return node;
    },

    /** As a kubelet: the object, then ADD until it succeeds, then the status. The pod runs an echo server. */
    async startPod(node: Pick<ReturnType<typeof agentHost>, "name" | "addPod">, name: string, spec: PodSpec = {}) {
      const { namespace = "default", labels, annotations, ownerReferences } = spec;
      const { store } = backend;
      const { metadata } = await store.create(PODS, {
        metadata: { namespace, name, labels, annotations, ownerReferences },
        spec: { nodeName: node.name, terminationGracePeriodSeconds: 0, containers: [{ name: "main", image: "app" }] },
      });
      const pod = await eventually(() => node.addPod(name, { ...spec, uid: metadata.uid }), TIMEOUT_MS);
      const status = { phase: "Running", podIP: pod.addresses[0], podIPs: pod.addresses.map((ip) => ({ ip })) };
      await store.patch(PODS, metadata, { status });
      const echo = await echoServer(pod);
      return Object.assign(pod, {
        addressesOn: (link: string) => addressesOn(pod, link),
        /** Through whichever plugin the node has by then. */
        async delete(): Promise<void> {
          expect(await pod.del()).toMatchObject({ exitCode: 0 });
          expect(await addressesOn(pod, "eth0")).toEqual([]);
          echo.close();
          await store.delete(PODS, metadata, (await store.get(PODS, metadata)).metadata.resourceVersion);
        },
      });
    },

    /** What the daemons have logged above the level `info`. */
    warnings: () =>
      daemons.flatMap(([name, daemon]) => {
        const lines = daemon.log().split("\n");
        return lines.filter((line) => line && !line.includes('"info"')).map((line) => `${name}: ${line}`);
      }),
  };
}
