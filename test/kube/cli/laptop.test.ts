// The commands, from a host that has only a kubeconfig.
import { globSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { parse } from "yaml";
import manifest from "../../../package.json" with { type: "json" };
import { addTable } from "../../support/firewall.ts";
import { ECHO_PORT, echoServer, eventually, probe, run, suiteScope, testScope } from "../../support/index.ts";
import { type Cluster, installPodwire, podwirePods, rolledOut, startCluster } from "../harness/index.ts";
import { laptopOf } from "./laptop.ts";

const PLANTED = {
  proxy: "planted-proxy-password",
  plugin: "planted-plugin-credential",
  annotation: "planted-annotation",
};
const scope = suiteScope();
let cluster: Cluster;
let laptop: ReturnType<typeof laptopOf>;

beforeAll(async () => {
  cluster = await startCluster(scope);
  const env = [{ name: "HTTP_PROXY", value: `http://me:${PLANTED.proxy}@192.0.2.1:1` }];
  const agent = {
    metadata: { name: "podwire-agent", namespace: "kube-system" },
    spec: { template: { spec: { containers: [{ name: "agent", env }] } } },
  };
  const patch = JSON.stringify({ apiVersion: "apps/v1", kind: "DaemonSet", ...agent });
  await installPodwire(cluster, { kustomization: { patches: [{ patch }] } });
  await rolledOut(cluster);
  laptop = laptopOf(cluster);
});

async function makeNamespace(name: string) {
  await cluster.kubectl(["create", "namespace", name]);
  await eventually(() => cluster.kubectl(["get", "serviceaccount", "default", "-n", name]));
}

test("status shows versions, and doctor examines the nodes and not the laptop", async () => {
  const { version } = manifest;
  expect(parse((await laptop.podwire("status", "-o", "yaml")).stdout)).toMatchObject({
    versions: { client: version, controller: version },
    nodes: [{ version }, { version }],
    problems: [],
    unchecked: [],
  });
  const healthy = (node: string) => ({
    node,
    findings: [],
    unchecked: [],
    notes: [expect.stringMatching(/^network-managers was skipped/)],
  });
  expect(await laptop.json("doctor", "--all")).toMatchObject({
    exitCode: 0,
    nodes: [healthy("node-1"), healthy("node-2")],
  });

  await cluster.nodes[1].namespace.ip("route add 10.244.77.0/24 dev eth0");
  testScope().defer(() => cluster.nodes[1].namespace.ip("route delete 10.244.77.0/24"));
  for (const flag of ["--node=Node-2", "--node-name=node-2"]) {
    expect(await laptop.json("doctor", flag)).toMatchObject({
      exitCode: 1,
      node: "node-2",
      findings: [{ check: "foreign-routes" }],
    });
  }
  expect(await laptop.podwire("doctor", "--node=node-9")).toMatchObject({
    exitCode: 2,
    stderr: expect.stringContaining("node-9"),
  });
});

test("a node whose kubelet is out of reach delays no other", async () => {
  await addTable(
    testScope(),
    cluster.nodes[0].namespace,
    "chain in { type filter hook input priority 0; tcp dport 10250 drop; }",
  );
  const doctor = laptop.start("doctor", "--all");
  const flows = laptop.json("flows");
  await eventually(() => doctor.log().includes("node node-2: passed"), 60_000);
  expect(doctor.log()).not.toContain("node-1");
  expect(await doctor.exited).toBe(3);
  expect(doctor.log()).toMatch(/node node-1:\n.*\n.*not run +the API server did not reach its container/);
  expect(await flows).toMatchObject({ exitCode: 3, unanswered: ["node-1"] });
});

test("the user's own rights decide, and status says what they hide", async () => {
  await cluster.kubectl(["create", "serviceaccount", "viewer", "-n", "kube-system"]);
  const grant = async (kind: string, name: string, ...rule: string[]) => {
    await cluster.kubectl(["create", kind, name, "-n", "kube-system", ...rule]);
    const binding = [`--${kind}=${name}`, "--serviceaccount=kube-system:viewer", "-n", "kube-system"];
    await cluster.kubectl(["create", `${kind}binding`, name, ...binding]);
  };
  const as = `--kubeconfig=${await cluster.serviceAccountKubeconfig("viewer")}`;
  await grant("clusterrole", "addresses", "--verb=list", "--resource=nodes,addresspools,addressblocks");
  await eventually(async () => {
    const { stdout } = await laptop.podwire("status", as);
    expect(stdout).toContain("not checked: whether the agents run");
    expect(stdout).not.toContain("nothing is wrong");
  });

  await grant("role", "agents", "--verb=list", "--resource=pods");
  await eventually(async () => {
    const unchecked = [{ check: "all", reason: expect.stringContaining("pods/exec in namespace kube-system") }];
    expect(await laptop.json("doctor", "--node=node-1", as)).toMatchObject({ exitCode: 3, unchecked });
  });
  await grant("role", "exec", "--verb=get,create", "--resource=pods/exec");
  await eventually(async () => expect((await laptop.json("doctor", "--node=node-1", as)).passed).toContain("peers"));
});

test("whois finds a pod that has gone, on whichever node had it", async () => {
  const [address] = (await cluster.startPod("brief", cluster.nodes[1])).addresses;
  await cluster.kubectl(["delete", "pod", "brief"]);
  const match = { address, node: "node-2", pod: "default/brief", until: expect.any(String) };
  for (const what of [address, "default/brief"]) {
    await eventually(async () =>
      expect(await laptop.json("whois", what, "--history")).toMatchObject({ exitCode: 0, matches: [match] }),
    );
  }
  expect(await laptop.json("whois", address, "--at=10h")).toMatchObject({ exitCode: 1, matches: [] });
  expect(await laptop.json("whois", address, "--history", "--node=node-1")).toMatchObject({ exitCode: 1 });
});

test("three tiers go from no policy to default deny, by what audit mode has seen, with no outage", async () => {
  await Promise.all([makeNamespace("shop"), makeNamespace("other")]);
  const start = async (name: string, tier: string, at: number, namespace = "shop") => {
    const labels = { app: "shop", tier, "pod-template-hash": name };
    const pod = await cluster.startPod(name, cluster.nodes[at], { namespace, labels });
    await echoServer(pod);
    return pod;
  };
  const [web, api, , db, stranger] = await Promise.all([
    start("web-1", "web", 0),
    start("api-1", "api", 1),
    start("api-2", "api", 0),
    start("db-1", "db", 0),
    start("stranger", "api", 1, "other"),
  ]);
  const service = async (tier: string) => {
    const spec = { selector: { tier }, ports: [{ name: "main", port: 80, targetPort: ECHO_PORT }] };
    await cluster.apply({ apiVersion: "v1", kind: "Service", metadata: { name: tier, namespace: "shop" }, spec });
    return (await cluster.get("service", tier, "-n", "shop")).spec.clusterIP;
  };
  const [toApi, toDb] = [await service("api"), await service("db"), await service("none")];
  const outside = cluster.outside;
  await outside.namespace.ip(`route add ${web.addresses[0]} via ${web.node.addresses[0]}`);
  await echoServer(outside.namespace);
  const ask = (from, to: string, port = ECHO_PORT) => probe(from, "tcp", to, { port, timeoutMs: 2000 });
  const traffic = (tier = api) =>
    Promise.all([
      ask(outside.namespace, web.addresses[0]),
      ask(web, toApi, 80),
      ask(tier, toDb, 80),
      ask(tier, outside.addresses[0]),
    ]);
  await eventually(traffic, 60_000);

  await cluster.kubectl(["annotate", "namespace", "shop", "podwire.io/policy-mode=audit"]);
  expect((await laptop.podwire("status")).stdout).toContain("in audit mode, where NetworkPolicy denies nothing: shop");
  await cluster.apply({
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name: "default-deny", namespace: "shop" },
    spec: { podSelector: {}, policyTypes: ["Ingress", "Egress"] },
  });
  await eventually(async () => {
    await traffic();
    const { flows } = await laptop.json("flows", "--verdict=audit");
    expect(new Set(flows.map(({ node }) => node))).toEqual(new Set(["node-1", "node-2"]));
  }, 60_000);

  const { stdout, stderr } = await laptop.podwire("flows", "-n", "shop", "--suggest");
  expect(stderr).toBe("");
  expect((await cluster.kubectl(["apply", "-f", "-"], { input: stdout })).split("\n")).toHaveLength(3);
  const stream = laptop.start("flows", "--follow", "--verdict=denied");
  await cluster.kubectl(["annotate", "namespace", "shop", "podwire.io/policy-mode-"]);
  await eventually(async () => {
    await traffic();
    for (const pod of [web, api, db]) await expect(ask(stranger, pod.addresses[0])).rejects.toThrow();
  }, 60_000);
  await Promise.all([
    expect(ask(web, toDb, 80)).rejects.toThrow(),
    expect(ask(db, outside.addresses[0])).rejects.toThrow(),
  ]);
  const replacement = await start("api-3", "api", 1);
  await eventually(() => traffic(replacement));
  await eventually(() => expect(stream.log()).toMatch(/denied +ingress +other\/stranger +shop\/db-1 +7007\/TCP/));
  await stream.stop("SIGKILL");
  for (const node of cluster.nodes) {
    await eventually(async () => expect(await node.run(["ps", "-eo", "args"])).not.toContain("--relay"), 30_000);
  }

  expect(await laptop.podwire("flows", "-n", "shpo")).toMatchObject({ exitCode: 2 });
  await cluster.kubectl(["patch", "service", "db", "-n", "shop", "-p", '{"spec":{"internalTrafficPolicy":"Local"}}']);
  await eventually(() => expect(ask(api, toDb, 80)).rejects.toThrow());
  expect(await laptop.json("explain", "shop/api-1", "svc/shop/db", "--port=80")).toMatchObject({
    exitCode: 1,
    onlyOn: "node-2",
    endpoints: [],
  });

  const endpoints = (allowed: boolean, ...pods: string[]) => pods.map(() => ({ allowed, port: ECHO_PORT }));
  for (const name of ["svc/shop/api", "shop/api", "api.shop.svc.cluster.local", toApi]) {
    await eventually(async () =>
      expect(await laptop.json("explain", "shop/web-1", name, "--port=80")).toMatchObject({
        exitCode: 0,
        service: "shop/api",
        endpoints: endpoints(true, "api-1", "api-2", "api-3"),
      }),
    );
  }
  expect(await laptop.json("explain", "web-1", "svc/db", "-n", "shop", "--port=80")).toMatchObject({
    exitCode: 1,
    endpoints: endpoints(false, "db-1"),
  });
  expect(await laptop.podwire("explain", "shop/web-1", "svc/shop/none", "--port=80")).toMatchObject({
    exitCode: 1,
    stdout: expect.stringContaining("no ready endpoint"),
  });
  expect(await laptop.podwire("explain", "shop/web-1", "svc/shop/db", "--port=81")).toMatchObject({
    exitCode: 2,
    stderr: expect.stringContaining("it has 80/TCP"),
  });
});

test("a report has each node's view, and none of the cluster's tokens and keys", async () => {
  const [first] = cluster.nodes;
  const conflist = first.file("/etc/cni/net.d/10-podwire.conflist");
  const text = readFileSync(conflist, "utf8");
  const chained = { type: "loopback", policy: { auth: PLANTED.plugin } };
  writeFileSync(conflist, JSON.stringify({ ...JSON.parse(text), plugins: [...JSON.parse(text).plugins, chained] }));
  testScope().defer(() => writeFileSync(conflist, text));
  await cluster.kubectl(["annotate", "node", first.name, `example.com/note=${PLANTED.annotation}`]);
  const tokens = await Promise.all(
    cluster.nodes.map((node) =>
      node.run(["sh", "-c", "find /var/lib/kubelet/pods -type f -name token -exec awk 1 {} +"]),
    ),
  );
  const accountTokens = tokens.flatMap((lines) => lines.split("\n"));
  const keys = globSync(join(dirname(cluster.kubeconfig), "**/*.key")).map(
    (path) => readFileSync(path, "utf8").split("\n")[1],
  );
  expect(accountTokens.length).toBeGreaterThanOrEqual(3);
  expect(keys.length).toBeGreaterThanOrEqual(2);
  // A runtime's error can quote anything.
  await cluster.apply({
    apiVersion: "v1",
    kind: "Event",
    metadata: { name: "quoting" },
    involvedObject: { kind: "Pod", name: "x", namespace: "default" },
    reason: "FailedCreatePodSandBox",
    message: `a plugin refused ${accountTokens[0]}`,
  });

  const dir = testScope().tempDir();
  const file = join(dir, "report.tar.gz");
  const { exitCode, files, missing } = await laptop.json("report", `--file=${file}`);

  expect([exitCode, missing, statSync(file).mode & 0o777]).toEqual([0, [], 0o600]);
  await run(["tar", "-xzf", file, "-C", dir]);
  const read = (name: string) => readFileSync(join(dir, "podwire-report", name), "utf8");
  for (const name of files.filter((each) => each.endsWith(".json"))) JSON.parse(read(name));
  for (const { metadata } of await podwirePods(cluster))
    expect(read(`logs/${metadata.name}.log`).split("\n")[0]).toContain(manifest.version);
  for (const { name } of cluster.nodes) {
    expect(JSON.parse(read(`nodes/${name}/doctor.json`)).passed).toContain("peers");
    expect(read(`nodes/${name}/metrics.txt`)).toContain(`podwire_build_info{version="${manifest.version}"`);
  }
  expect(read("events.json")).toContain("a plugin refused REDACTED");
  const admin = parse(readFileSync(cluster.kubeconfig, "utf8")).users[0].user.token;
  const all = files.map(read).join("\n");
  const secrets = [admin, ...accountTokens.map((token) => token.split(".")[2]), ...keys, ...Object.values(PLANTED)];
  expect(secrets.filter((secret) => all.includes(secret))).toEqual([]);
  expect(await laptop.podwire("report", `--file=${file}`)).toMatchObject({ exitCode: 2 });
  expect(statSync(file).size).toBeGreaterThan(0);
});
