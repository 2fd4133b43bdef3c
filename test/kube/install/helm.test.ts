// The npm package's chart on two nodes, with every optional object. lifecycle.test.ts installs the packed chart.
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect } from "vitest";
import project from "../../../package.json" with { type: "json" };
import { httpGet } from "../../support/agent.ts";
import { eventually, run, suiteScope } from "../../support/index.ts";
import { type Cluster, loadPodwire, MANIFESTS, nodesReady, podwirePods, startCluster } from "../harness/index.ts";
import { story } from "../harness/story.ts";
import { helm, valuesFlag } from "./helm.ts";
import { expectPodTraffic, startEchoPods } from "./reachability.ts";

const OPERATOR = "github.com/prometheus-operator/prometheus-operator@v0.85.0";
const VALUES = {
  listenHost: "::",
  controller: { podDisruptionBudget: { enabled: true } },
  podMonitor: { enabled: true, interval: "1s" },
  prometheusRule: { enabled: true },
};
const scope = suiteScope();
let cluster: Cluster;
let chart: string;

/** Packs the manifests as npm does, with no script, since a build would disturb the tests that run beside this one. */
async function chartFromNpm(): Promise<string> {
  const cwd = scope.tempDir();
  cpSync(MANIFESTS, join(cwd, "manifests"), { recursive: true, verbatimSymlinks: true });
  writeFileSync(join(cwd, "package.json"), JSON.stringify({ ...project, scripts: {} }));
  await run(["tar", "-xf", await run(["npm", "pack", "--silent"], { cwd })], { cwd });
  return join(cwd, "package/manifests/chart");
}

async function installOperatorCrds(): Promise<void> {
  const { Dir } = JSON.parse(await run(["go", "mod", "download", "-json", OPERATOR], { cwd: scope.tempDir() }));
  for (const plural of ["podmonitors", "prometheusrules"]) {
    const input = readFileSync(join(Dir, `example/prometheus-operator-crd/monitoring.coreos.com_${plural}.yaml`));
    await cluster.kubectl(["create", "-f", "-"], { input });
  }
  await eventually(() => cluster.get("podmonitors,prometheusrules"));
}

beforeAll(async () => {
  [cluster, chart] = await Promise.all([startCluster(scope), chartFromNpm()]);
  await Promise.all([loadPodwire(cluster), installOperatorCrds()]);
});

/** Waits until a controller leads on the other node. */
async function leaderMovesFrom(node: string, timeoutMs: number): Promise<void> {
  const other = cluster.nodes.find(({ name }) => name !== node).name;
  await eventually(async () => {
    const { spec } = await cluster.get("lease", "podwire-controller", "-n", "kube-system");
    expect(spec.holderIdentity).toMatch(`${other}/`);
  }, timeoutMs);
}

const controllerNode = async (): Promise<string> =>
  (await podwirePods(cluster, "controller")).find(({ metadata }) => !metadata.deletionTimestamp).spec.nodeName;

/** Helm applies server-side, so a field that the operator's CRDs lack fails the install. */
async function install() {
  const flags = ["--namespace=kube-system", "--wait", "--timeout=3m", valuesFlag(scope, VALUES)];
  expect(await helm(cluster, "install", "podwire", chart, ...flags)).toMatch(/NOTES:.*rollout status/s);
  await nodesReady(cluster);
  await expectPodTraffic(cluster, await startEchoPods(cluster));
}

/** Prometheus, on another host, scrapes the pods and the port that the PodMonitor selects, under its relabelings. */
async function scrape() {
  const { spec } = await cluster.get("podmonitor", "podwire", "-n", "kube-system");
  const [{ port, interval, relabelings }] = spec.podMetricsEndpoints;
  const selector = Object.entries(spec.selector.matchLabels).map((pair) => pair.join("="));
  const { items } = await cluster.get("pods", "-n", "kube-system", "-l", selector.join());
  const static_configs = items.map(({ metadata, spec, status }) => ({
    targets: [`${status.podIP}:${spec.containers[0].ports.find(({ name }) => name === port).containerPort}`],
    labels: {
      __meta_kubernetes_pod_node_name: spec.nodeName,
      __meta_kubernetes_pod_label_app_kubernetes_io_component: metadata.labels["app.kubernetes.io/component"],
    },
  }));
  const relabel_configs = relabelings.map(({ sourceLabels, targetLabel, ...rest }) => ({
    source_labels: sourceLabels,
    target_label: targetLabel,
    ...rest,
  }));
  const dir = scope.tempDir();
  const job = { job_name: "monitor", scrape_interval: interval, static_configs, relabel_configs };
  writeFileSync(join(dir, "config.json"), JSON.stringify({ scrape_configs: [job] }));
  const { namespace } = cluster.outside;
  const flags = [`--config.file=${dir}/config.json`, `--storage.tsdb.path=${dir}/data`];
  const prometheus = namespace.start(["prometheus", ...flags, "--web.listen-address=127.0.0.1:9090"]);

  const expected = ["podwire-agent node-1", "podwire-agent node-2", `podwire-controller ${await controllerNode()}`];
  await eventually(async () => {
    const { data } = JSON.parse((await httpGet(namespace, 9090, "/api/v1/query?query=up==1")).body);
    expect(data.result.map(({ metric }) => `${metric.job} ${metric.instance}`).sort()).toEqual(expected);
  }, 60_000);
  await prometheus.stop();
}

/** The disruption budget lets the only controller go. */
async function drainControllersNode() {
  const node = await controllerNode();
  await cluster.kubectl(["drain", node, "--ignore-daemonsets", "--force", "--timeout=50s"]);
  await leaderMovesFrom(node, 60_000);
  await cluster.kubectl(["uncordon", node]);
}

/** With Kubernetes' default toleration the controller would stay for five minutes more. */
async function loseControllersNode() {
  const node = await controllerNode();
  await cluster.nodes.find(({ name }) => name === node).powerOff();
  await leaderMovesFrom(node, 200_000);
}

/** The dead node's controller is still terminating, and must not hold up a rollout. */
async function restartBesideDeadNode() {
  const deployment = ["deployment/podwire-controller", "-n", "kube-system"];
  await cluster.kubectl(["rollout", "restart", ...deployment]);
  await cluster.kubectl(["rollout", "status", ...deployment, "--timeout=55s"]);
}

story("the npm package's chart is installed and scraped, and its controller outlives a drain and a dead node", [
  install,
  scrape,
  drainControllersNode,
  loseControllersNode,
  restartBesideDeadNode,
]);
