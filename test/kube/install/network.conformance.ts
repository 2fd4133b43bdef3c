import { expect, test } from "vitest";
import { testScope } from "../../support/index.ts";
import { FAST_PATH, fastPathHits, runUpstream, startVariedCluster } from "../harness/index.ts";

const HOUR_MS = 3_600_000;

/** These test DNS or reach a Service by its name, and the test cluster has no DNS server. */
const NEED_DNS = [
  "\\[sig-network\\] DNS",
  "serve (a basic endpoint|multiport endpoints) from pods",
  "create a functioning NodePort service",
  "change the type from",
  "session affinity",
];

test("Kubernetes' network conformance tests pass", { timeout: HOUR_MS }, async () => {
  const cluster = await startVariedCluster(testScope());
  // The API server proxies to pods. In a real cluster it runs on a node, and has these routes.
  for (const { name, addresses } of cluster.nodes) {
    const block = (await cluster.get("node", name)).metadata.annotations["podwire.io/pod-cidrs"];
    await cluster.namespace.ip(`route add ${block} via ${addresses[0]}`);
  }
  const selection = { focus: "\\[sig-network\\].*\\[Conformance\\]", skip: NEED_DNS.join("|") };
  const { passed, failed } = await runUpstream(cluster, { ...selection, timeoutMs: HOUR_MS * 0.9 });
  console.log(`${passed.length} passed:\n${passed.join("\n")}`);
  expect(failed).toEqual([]);
  expect(passed.length).toBeGreaterThan(0);
  expect((await fastPathHits(cluster)) > 0).toBe(FAST_PATH);
});
