import { beforeAll, expect, test } from "vitest";
import { CLUSTER_POLICY_CRD } from "../../../controller/api/policy/cluster-policy.ts";
import { app, clusterPolicy, policy } from "../../lab/policy/objects.ts";
import { ECHO_PORT, echoServer, eventually, PODWIRE, probe, suiteScope, testScope } from "../../support/index.ts";
import { type Cluster, installPodwire, type Pod, rolledOut, startCluster, tools } from "../harness/index.ts";
import { installCrd, runConformance } from "./upstream.ts";

await tools("conformance");

const SUITE_MS = 1_200_000;
/** Each denial is waited for twice, so CI waits a third as long as upstream. `npm run test:netpol` does not. */
const FLAGS = process.env.NETPOL === "all" ? [] : ["-probe-timeout=1s"];

const scope = suiteScope();
const NODE_PORT = 30_053;
let cluster: Cluster;
let web: Pod;
let client: Pod;
let other: Pod;

// A port that came round again could belong to a connection that was allowed before.
let localPort = 10_000;
const reaches = (from: Pod, address: string, port = ECHO_PORT) =>
  probe(from, "udp", address, { port, localPort: ++localPort, timeoutMs: 1000 }).then(Boolean, () => false);
const podwire = (...args: string[]) =>
  cluster.namespace.attempt([PODWIRE, ...args], { env: { KUBECONFIG: cluster.kubeconfig } });

beforeAll(async () => {
  cluster = await startCluster(scope, { dualStack: true });
  await installPodwire(cluster);
  const [first, second] = cluster.nodes;
  const ports = [{ protocol: "UDP", port: 53, targetPort: ECHO_PORT, nodePort: NODE_PORT }];
  const spec = { type: "NodePort", selector: { app: "web" }, ports };
  await cluster.apply({ apiVersion: "v1", kind: "Service", metadata: { name: "web" }, spec });
  [web, client, other] = await Promise.all([
    cluster.startPod("web", first),
    cluster.startPod("client", second),
    cluster.startPod("other", second),
  ]);
  await echoServer(web);
});

test("running agents follow the CRD as it comes in v1alpha2, gains v1beta1 and goes, also through a Service", async () => {
  const { clusterIP } = (await cluster.get("service", "web")).spec;
  await cluster.kubectl(["delete", "crd", CLUSTER_POLICY_CRD, "--ignore-not-found"]);
  const expectReach = (expected: boolean[]) =>
    eventually(
      async () =>
        expect(await Promise.all([client, other, web].map((from) => reaches(from, clusterIP, 53)))).toEqual(expected),
      60_000,
    );
  await expectReach([true, true, true]);

  await installCrd(cluster, "v0.2.0");
  const admitting = (name: string) =>
    clusterPolicy("web", {
      subject: { pods: { namespaceSelector: {}, podSelector: app("web") } },
      ingress: [
        { action: "Accept", from: [{ pods: { namespaceSelector: {}, podSelector: app(name) } }] },
        { action: "Deny", from: [{ namespaces: {} }] },
      ],
    });
  await cluster.apply({ ...admitting("client"), apiVersion: "policy.networking.k8s.io/v1alpha2" });
  await expectReach([true, false, false]);
  const explain = async (from: string) =>
    (await podwire("explain", from, "svc/web", "--port=53", "--protocol=udp")).exitCode;
  expect(await Promise.all(["client", "other", "web"].map(explain))).toEqual([0, 1, 1]);

  await installCrd(cluster);
  await eventually(() => cluster.apply(admitting("other")));
  await expectReach([false, true, false]);
  await cluster.kubectl(["delete", "crd", CLUSTER_POLICY_CRD]);
  await expectReach([true, true, true]);
});

test("the manual's egress rule closes the ways through nodes' ports", async () => {
  await installCrd(cluster);
  const ways = cluster.nodes.map(
    ({ addresses: [address] }) =>
      () =>
        reaches(client, address, NODE_PORT),
  );
  for (const way of ways) await eventually(way, 60_000);
  const pods = (name: string) => ({ pods: { namespaceSelector: {}, podSelector: app(name) } });
  await cluster.apply(
    clusterPolicy("keep-in", {
      subject: pods("client"),
      egress: [{ action: "Deny", to: [pods("web"), { nodes: {} }] }],
    }),
  );
  testScope().defer(() => cluster.kubectl(["delete", "clusternetworkpolicy", "keep-in"]));
  for (const way of ways) await eventually(async () => !(await way()), 60_000);
  await eventually(() => reaches(other, cluster.nodes[1].addresses[0], NODE_PORT));
});

test("upstream's ClusterNetworkPolicy tests pass, as far as they need no SCTP sockets", {
  timeout: SUITE_MS + 60_000,
}, async () => {
  await installCrd(cluster);
  const { passed, failure } = await runConformance(cluster, ["-sctp=false", ...FLAGS], SUITE_MS);
  expect(failure).toBeUndefined();
  expect(passed).toHaveLength(18);
});

test("an agent that may not list them says so, and still enforces NetworkPolicy", async () => {
  await installCrd(cluster);
  const { rules } = await cluster.get("clusterrole", "podwire-agent");
  const grant = (rules: object[]) =>
    cluster.kubectl(["patch", "clusterrole", "podwire-agent", "--type=merge", `-p=${JSON.stringify({ rules })}`]);
  testScope().defer(() => grant(rules));
  await grant(rules.filter(({ resources }) => !resources.includes("clusternetworkpolicies")));
  await cluster.kubectl(["rollout", "restart", "daemonset/podwire-agent", "-n", "kube-system"]);
  await rolledOut(cluster);
  await cluster.apply(policy("default", "deny", {}));
  testScope().defer(() => cluster.kubectl(["delete", "networkpolicy", "deny"]));
  await eventually(async () => !(await reaches(client, web.addresses[0])), 60_000);
  await eventually(
    async () => expect((await podwire("status")).stdout).toMatch(/PolicyFailing.*clusternetworkpolicies/),
    60_000,
  );
});
