import { beforeAll, expect, test } from "vitest";
import { app, policy } from "../../lab/policy/objects.ts";
import { ECHO_PORT, echoServer, eventually, PODWIRE, probe, suiteScope } from "../../support/index.ts";
import {
  type Cluster,
  FAST_PATH,
  fastPathHits,
  type Pod,
  runUpstream,
  startVariedCluster,
  tools,
} from "../harness/index.ts";

await tools("e2e");

/** `npm run test:netpol` sets this. */
const WHOLE = process.env.NETPOL === "all";
const UPSTREAM_MS = WHOLE ? 3_600_000 : 900_000;
const PART = [
  "should support a 'default-deny-all' policy",
  "should enforce policy based on PodSelector and NamespaceSelector",
  "should allow egress access on one named port",
  "should deny ingress access to updated pod",
  "should allow ingress access from updated namespace",
  "should ensure an IP overlapping both IPBlock.CIDR and IPBlock.Except is allowed",
];

const scope = suiteScope();
let cluster: Cluster;

beforeAll(async () => {
  cluster = await startVariedCluster(scope, { dualStack: true });
});

test("Kubernetes' Netpol tests pass", { timeout: UPSTREAM_MS + 120_000 }, async () => {
  const focus = WHOLE ? "Netpol" : `Netpol.*(${PART.join("|")})`;
  // Those need SCTP sockets, which many kernels lack.
  const { passed, failed } = await runUpstream(cluster, { focus, skip: "SCTPConnectivity", timeoutMs: UPSTREAM_MS });
  if (WHOLE) console.log(`${passed.length} passed:\n${passed.join("\n")}`);
  expect(failed).toEqual([]);
  expect(passed).toHaveLength(WHOLE ? 48 : PART.length);
  expect((await fastPathHits(cluster)) > 0).toBe(FAST_PATH);
});

test("a policy holds through a Service in both families, and while the API server is away", async () => {
  const [first, second] = cluster.nodes;
  const ports = [{ name: "echo", protocol: "UDP", containerPort: ECHO_PORT }];
  await cluster.apply(
    policy("default", "web", {
      podSelector: app("web"),
      ingress: [{ from: [{ podSelector: app("client") }], ports: [{ protocol: "UDP", port: "echo" }] }],
    }),
    {
      apiVersion: "v1",
      kind: "Service",
      metadata: { name: "web" },
      spec: {
        ipFamilyPolicy: "RequireDualStack",
        selector: { app: "web" },
        ports: [{ protocol: "UDP", port: 53, targetPort: "echo" }],
      },
    },
  );
  const [web, client, other] = await Promise.all([
    cluster.startPod("web", first, { container: { ports } }),
    cluster.startPod("client", second),
    cluster.startPod("other", first),
  ]);
  await echoServer(web);
  const { clusterIPs } = (await cluster.get("service", "web")).spec;
  const ask = (from: Pod, address: string) => probe(from, "udp", address, { port: 53, timeoutMs: 1000 });
  async function expectEnforced(): Promise<void> {
    for (const address of clusterIPs) {
      for (const from of [client, web]) await eventually(() => ask(from, address), 60_000);
      await expect(ask(other, address)).rejects.toThrow("no answer");
    }
  }
  await expectEnforced();

  const explain = async (from: string) => {
    const command = [PODWIRE, "explain", from, "web", `--port=${ECHO_PORT}`, "--protocol=udp"];
    return (await cluster.namespace.attempt(command, { env: { KUBECONFIG: cluster.kubeconfig } })).exitCode;
  };
  expect([await explain("client"), await explain("other")]).toEqual([0, 1]);

  await cluster.killApiServer();
  await expectEnforced();
  await cluster.startApiServer();
  await cluster.kubectl(["label", "pod", "other", "app=client", "--overwrite"]);
  await eventually(() => ask(other, clusterIPs[0]), 90_000);
});

test("an agent's account can raise an Event in a policy's namespace", async () => {
  await cluster.kubectl(["create", "namespace", "large"]);
  await eventually(() => cluster.kubectl(["get", "serviceaccount", "default", "-n", "large"]), 60_000);
  const ports = Array.from({ length: 1001 }, (_, index) => ({ port: 1 + index }));
  await cluster.apply(policy("large", "ports", { ingress: [{ ports }] }));
  await cluster.startPod("pod", cluster.nodes[0], { namespace: "large" });
  const events = () => cluster.kubectl(["events", "-n", "large", "--for=networkpolicy/ports"]);
  await eventually(async () => expect(await events()).toMatch(/InvalidPolicy.*at most 1000/), 60_000);
});
