// Encryption between two real workers, with kube-proxy, turned on as the manual says. It tries the paths of
// Kubernetes' five conformance tests itself, since those are too slow under emulation.
import { expect, test } from "vitest";
import { nodesReady, startCluster } from "../kube/harness/index.ts";
import { release } from "../kube/harness/release.ts";
import { captureSwitch, seenIn } from "../support/capture.ts";
import { PODWIRE, testScope } from "../support/index.ts";
import { patiently, SLOW_MS } from "./harness/patience.ts";
import { serverRoot } from "./harness/roots.ts";
import { HOST_PORT, NODE_PORTS, reaches, serviceOf, startOnWorker, WEB_PORT } from "./harness/site.ts";
import { startWorker } from "./harness/worker.ts";

const root = await serverRoot("bookworm");
/** WireGuard's, and the API server's. */
const CIPHERED = [28_792, 6443];

test("a rollout encrypts every path, and a reboot leaks nothing and keeps the key", {
  timeout: 50 * 60_000,
}, async () => {
  const scope = testScope();
  const { manifest, image } = await release();
  const cluster = await startCluster(scope, { dualStack: true, nodes: 0 });
  await cluster.kubectl(["apply", "-f", manifest]);
  const [one, two] = await Promise.all(
    ([1, 2] as const).map((number) => startWorker(cluster, root, image, { number })),
  );
  await patiently(() => nodesReady(cluster, 0));
  const [near, far] = await Promise.all([
    startOnWorker(cluster, one, "near"),
    startOnWorker(cluster, two, "far", HOST_PORT),
  ]);
  await cluster.apply(serviceOf("far", NODE_PORTS.far));
  const { clusterIPs } = (await cluster.get("service", "far")).spec;
  const podwire = async (...words: string[]) =>
    (await cluster.namespace.attempt([PODWIRE, ...words, `--kubeconfig=${cluster.kubeconfig}`])).stdout;
  const capture = await captureSwitch(scope, cluster.namespace);
  const known = new Set<string>();
  function seen(): string[] {
    for (const address of [...near.addresses, ...far.addresses]) known.add(address);
    return seenIn(capture(), [...known], CIPHERED);
  }

  async function shownOnEachPath(): Promise<string[][]> {
    const paths = [
      () => reaches(near, far.addresses, { as: near }),
      () => reaches(far, near.addresses, { as: far }),
      () => reaches(one, far.addresses, { as: one }),
      () => reaches(near, clusterIPs, { as: near }),
      () => reaches(one, clusterIPs),
      () => reaches(near, two.addresses, { port: HOST_PORT, as: near }),
      () => reaches(near, two.addresses, { port: NODE_PORTS.far }),
      () => reaches(one, one.addresses, { port: NODE_PORTS.far }),
    ];
    const shown = [];
    for (const path of paths) shown.push(await path().then(seen));
    return shown;
  }
  expect((await shownOnEachPath()).filter((shown) => shown.length < 2)).toEqual([]);

  const inSystem = (...words: string[]) =>
    cluster.kubectl(["--namespace=kube-system", ...words], { timeoutMs: 2 * SLOW_MS });
  await inSystem("set", "env", "daemonset/podwire-agent", "PODWIRE_ENCRYPTION=wireguard");
  await inSystem("rollout", "status", "daemonset/podwire-agent");
  await patiently(async () =>
    expect(await podwire("status")).toMatch(/encrypted \(1 of 1\), and clear text is refused/),
  );
  for (const worker of [one, two]) await patiently(() => worker.run("nft list chain inet podwire departing"));
  seen();
  expect((await shownOnEachPath()).flat()).toEqual([]);
  expect(await podwire("explain", "near", "far", `--port=${WEB_PORT}`)).toContain(`WireGuard to ${two.addresses[0]}`);

  const key = await two.run("wg show pw-wg public-key");
  // The other worker's pod sends all the while.
  const sending = `for i in $(seq 1200); do timeout 1 busybox wget -q -Y off -O - http://${far.addresses[0]}:${WEB_PORT}/; sleep 1; done`;
  await near.run(`setsid --fork sh -c '${sending}' >/dev/null 2>&1`);
  await two.reboot();
  await far.find();
  expect(seen()).toEqual([]);
  expect((await shownOnEachPath()).flat()).toEqual([]);
  expect(await two.run("wg show pw-wg public-key")).toBe(key);
  await patiently(async () => expect(await two.doctor()).toEqual([]));
});
