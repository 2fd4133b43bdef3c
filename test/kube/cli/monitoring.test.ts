import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse, stringify } from "yaml";
import { BGP_PEERS, NETWORKS } from "../../../controller/api/index.ts";
import { startLab } from "../../lab/cluster/lab.ts";
import { httpGet } from "../../support/agent.ts";
import { eventually, run, testScope } from "../../support/index.ts";
import { MANIFESTS } from "../harness/index.ts";

const ALERTS = join(MANIFESTS, "monitoring/alerts.yaml");
const { rules } = parse(readFileSync(ALERTS, "utf8")).groups[0];
const { panels } = JSON.parse(readFileSync(join(MANIFESTS, "monitoring/dashboard.json"), "utf8"));

function write(name: string, content: object): string {
  const path = join(testScope().tempDir(), name);
  writeFileSync(path, stringify(content));
  return path;
}

/** A value for each minute. */
const failing = (loop: string) => ({
  [`podwire_${loop}_failures_total`]: ["0+1x30", "0+12x30"],
  [`podwire_${loop}_last_success_timestamp_seconds`]: ["0+60x30", "0x30"],
});
/** For each alert, its series while all is well, and while it should fire. */
const CASES = {
  PodwirePoolNearlyFull: {
    'podwire_pool_blocks{state="used"}': ["89x30", "90x30"],
    'podwire_pool_blocks{state="free"}': ["11x30", "10x30"],
  },
  PodwireNodeWaiting: { podwire_nodes_waiting: ["0x27 1x2", "1x30"] },
  PodwireNodeFull: { 'podwire_node_addresses{state="free"}': ["1x30", "0x30"] },
  PodwireAgentReconcileFailing: failing("agent_reconcile"),
  PodwireControllerReconcileFailing: failing("controller_reconcile"),
  PodwirePolicyFailing: failing("agent_policy"),
  PodwireNetworksFailing: failing("agent_networks"),
  PodwireNoController: { podwire_controller_leader: ["1x30", "0x30"] },
  PodwireAgentDown: { 'up{job="podwire-agent"}': ["1x27 0x2", "0x30"] },
  PodwireKernelRefusing: { podwire_kernel_refusals: ["0x30", "2x30"] },
  PodwirePeerUnreachable: { 'podwire_node_peers{path="none"}': ["0x30", "1x30"] },
  PodwireNoHandshake: { 'podwire_wireguard_peers{handshake="failing"}': ["0x29 1", "1x30"] },
  PodwireBGPSessionDown: {
    'podwire_bgp_session_up{last_error="refused"}': ["_x29 0", "0x29 stale"],
    'podwire_bgp_session_up{last_error="no answer"}': ["_x30", "_x30 0"],
  },
  PodwireNodeProblem: { podwire_node_problems: ["1x10 stale", "_x29 1 1"] },
  PodwirePodFenced: { podwire_pods_fenced_total: ["3x30", "0x20 1x9"] },
};

test("promtool takes the rules, and each fires on its fault and only then", async () => {
  await run(["promtool", "check", "rules", "--lint-fatal", ALERTS]);
  const tests = rules.flatMap(({ alert }) =>
    [0, 1].map((fires) => ({
      interval: "1m",
      input_series: Object.entries(CASES[alert]).map(([series, values]) => ({ series, values: values[fires] })),
      promql_expr_test: [
        {
          expr: `count(ALERTS{alertname="${alert}", alertstate="firing"}) or vector(0)`,
          eval_time: "30m",
          exp_samples: [{ labels: "{}", value: fires }],
        },
      ],
    })),
  );
  await run(["promtool", "test", "rules", write("tests.yaml", { rule_files: [ALERTS], tests })]);
});

test("the manual lists every alert", () => {
  const page = readFileSync(join(MANIFESTS, "../docs/monitoring.md"), "utf8");
  for (const { alert } of rules) expect(page).toContain(`\`${alert}\``);
});

test("Prometheus, scraping a cluster with a full pool and a failing agent, fills every panel and raises those alerts", async () => {
  const lab = await startLab(testScope(), { controller: ["--cluster-cidr=10.244.0.0/23"], agent: ["--listen=:9277"] });
  await lab.store.create(NETWORKS, {
    metadata: { name: "extra" },
    spec: { type: "routed", pool: { ipv4: "172.30.0.0/24" } },
  });
  await lab.store.create(BGP_PEERS, {
    metadata: { name: "absent" },
    spec: { address: "gateway", asn: 1, localAsn: 2 },
  });
  const [healthy, broken, waiting] = [await lab.startNode("a"), await lab.addNode("b"), await lab.addNode("c")];
  writeFileSync(broken.confDir, "");
  broken.launchAgent();
  await eventually(async () => (await broken.ask("/readyz")).body.includes("cannot write the network config"), 60_000);
  waiting.launchAgent();

  const served = [await httpGet(lab.router, 9278, "/metrics"), await healthy.ask("/metrics")];
  for (const { body } of served) await run(["promtool", "check", "metrics"], { input: body });

  const job = (job_name: string, targets: string[]) => ({ job_name, static_configs: [{ targets }] });
  const agents = [healthy, broken, waiting].map(({ addresses }) => `${addresses[0]}:9277`);
  const config = write("prometheus.yaml", {
    global: { scrape_interval: "1s", evaluation_interval: "1s" },
    rule_files: [ALERTS],
    scrape_configs: [job("podwire-controller", ["127.0.0.1:9278"]), job("podwire-agent", agents)],
  });
  const flags = [`--config.file=${config}`, `--storage.tsdb.path=${lab.scope.tempDir()}`];
  lab.router.start(["prometheus", ...flags, "--web.listen-address=127.0.0.1:9090"]);
  async function query(expr: string) {
    const answer = JSON.parse(
      (await httpGet(lab.router, 9090, `/api/v1/query?query=${encodeURIComponent(expr)}`)).body,
    );
    expect(answer, expr).toMatchObject({ status: "success" });
    return answer.data.result;
  }

  await eventually(async () => {
    expect([...new Set((await query("ALERTS")).map(({ metric }) => metric.alertname))].sort()).toEqual([
      "PodwireAgentReconcileFailing",
      "PodwireBGPSessionDown",
      "PodwireNodeProblem",
      "PodwireNodeWaiting",
      "PodwirePoolNearlyFull",
    ]);
  }, 60_000);
  await eventually(async () =>
    expect((await httpGet(lab.router, 9090, "/api/v1/alerts")).body).toContain("The last error is refused."),
  );
  const expressions = panels.flatMap(({ targets }) =>
    targets.map(({ expr }) => expr.replaceAll("$__rate_interval", "1m")),
  );
  // A rule whose metric is misspelt is merely silent, so each is asked for alone.
  const selectors = [...rules.map(({ expr }) => expr), ...expressions].flatMap(
    (expr) => expr.match(/podwire_\w+(\{.*?\})?/g) ?? [],
  );
  for (const expr of new Set([...expressions, ...selectors])) {
    await eventually(async () => expect(await query(expr), expr).not.toEqual([]));
  }
});
