import { beforeAll, expect, test } from "vitest";
import { CLUSTER_POLICY_CRD } from "../../../controller/api/policy/cluster-policy.ts";
import { app, clusterPolicy } from "../../lab/policy/objects.ts";
import { ECHO_PORT, echoServer, eventually, PODWIRE, probe, suiteScope } from "../../support/index.ts";
import { type Cluster, installPodwire, type Pod, startCluster, tools } from "../harness/index.ts";
import { installCrd, runConformance } from "./upstream.ts";

await tools("conformance");

const SUITE_MS = 1_200_000;
/** Each denial is waited for twice, so CI waits half as long as upstream. `npm run test:netpol` does not. */
const FLAGS = process.env.NETPOL === "all" ? [] : ["-probe-timeout=1500ms"];

const scope = suiteScope();
let cluster: Cluster;

beforeAll(async () => {
  cluster = await startCluster(scope, { dualStack: true });
  await installPodwire(cluster);
});

test("running agents follow the CRD as it comes in v1alpha2, gains v1beta1 and goes, also through a Service", async () => {
  const [first, second] = cluster.nodes;
  const ports = [{ protocol: "UDP", port: 53, targetPort: ECHO_PORT }];
  await cluster.apply({
    apiVersion: "v1",
    kind: "Service",
    metadata: { name: "web" },
    spec: { selector: { app: "web" }, ports },
  });
  const [web, client, other] = await Promise.all([
    cluster.startPod("web", first),
    cluster.startPod("client", second),
    cluster.startPod("other", second),
  ]);
  await echoServer(web);
  const { clusterIP } = (await cluster.get("service", "web")).spec;
  // A port that came round again could belong to a connection that was allowed before.
  let localPort = 10_000;
  const reaches = (from: Pod) =>
    probe(from, "udp", clusterIP, { port: 53, localPort: ++localPort, timeoutMs: 1000 }).then(Boolean, () => false);
  const expectReach = (expected: boolean[]) =>
    eventually(async () => expect(await Promise.all([client, other, web].map(reaches))).toEqual(expected), 60_000);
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
  const explain = async (from: string) => {
    const command = [PODWIRE, "explain", from, "svc/web", "--port=53", "--protocol=udp"];
    return (await cluster.namespace.attempt(command, { env: { KUBECONFIG: cluster.kubeconfig } })).exitCode;
  };
  expect(await Promise.all(["client", "other", "web"].map(explain))).toEqual([0, 1, 1]);

  await installCrd(cluster);
  await eventually(() => cluster.apply(admitting("other")));
  await expectReach([false, true, false]);
  await cluster.kubectl(["delete", "crd", CLUSTER_POLICY_CRD]);
  await expectReach([true, true, true]);
});

test("upstream's ClusterNetworkPolicy tests pass, as far as they need no SCTP sockets", {
  timeout: SUITE_MS + 60_000,
}, async () => {
  await installCrd(cluster);
  const { passed, failure } = await runConformance(cluster, ["-sctp=false", ...FLAGS], SUITE_MS);
  expect(failure).toBeUndefined();
  expect(passed).toHaveLength(18);
});
