import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { PacketLog } from "@podwire/shared/netlink/nflog";
import { expect, test } from "vitest";
import { parseAllDocuments } from "yaml";
import { NAMESPACES } from "../../../controller/api/index.ts";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import { within } from "../../../controller/cli/demo/sockets.ts";
import { ECHO_PORT, eventually, PODWIRE, probe, startFlow, testScope } from "../../support/index.ts";
import { podwire, podwireJson } from "../cli/operator.ts";
import { logs, startLab } from "../cluster/lab.ts";
import { app, DENY_ALL, put, putPolicy, startPod } from "./objects.ts";
import { tap } from "./packets.ts";

async function startShop(...flags: string[]) {
  const lab = await startLab(testScope());
  const [a, b] = await Promise.all([lab.startNode("a", { flags }), lab.startNode("b")]);
  const [db, api, stranger] = await Promise.all([
    startPod(lab.store, a, "shop", "db"),
    startPod(lab.store, b, "shop", "api"),
    startPod(lab.store, b, "other", "stranger"),
  ]);
  const setMode = (mode: string) =>
    put(lab.store, NAMESPACES, { metadata: { name: "shop", annotations: { "podwire.io/policy-mode": mode } } });
  const flows = async (...words: string[]) => (await podwireJson(a, "flows", ...words)).flows;
  return { ...lab, a, b, db, api, stranger, setMode, flows };
}

const ask = (from, to, family = 0) => probe(from, "tcp", to.addresses[family], { timeoutMs: 500 });
const comesToBeDenied = (from, to) => eventually(() => expect(ask(from, to)).rejects.toThrow(), 30_000);
const FROM_API = { podSelector: app("db"), ingress: [{ from: [{ podSelector: app("api") }] }] };

test("a denied connection is shown with its pods and policy, streamed, and logged", async () => {
  const { store, a, db, stranger, flows } = await startShop("--log-flows=true");
  await putPolicy(store, "shop", "closed", { podSelector: app("db") });
  await comesToBeDenied(stranger, db);
  const stream = a.namespace.start([PODWIRE, "flows", "-f", "-o", "json", `--state-dir=${a.stateDir}`]);
  await eventually(() => stream.log().includes(db.addresses[0]));

  await expect(ask(stranger, db, 1)).rejects.toThrow();

  const denied = (family: number) => ({
    time: expect.any(String),
    since: expect.any(String),
    node: "a",
    verdict: "denied",
    direction: "ingress",
    from: { address: stranger.addresses[family], pod: "other/stranger" },
    to: { address: db.addresses[family], pod: "shop/db" },
    protocol: "TCP",
    port: ECHO_PORT,
    count: 1,
    reason: "no-rule",
    policies: ["shop/closed"],
  });
  expect(await flows("--pod", " Shop/DB")).toEqual([denied(0), denied(1)]);
  expect(await flows("--pod", "shop/api")).toEqual([]);
  expect((await podwire(a, "flows")).stdout).toMatch(
    /denied +ingress +other\/stranger +shop\/db +7007\/TCP +1 +a +no rule of shop\/closed/,
  );
  await eventually(() => expect(JSON.parse(stream.log().trim().split("\n").at(-1))).toEqual(denied(1)));
  await logs(a, /"flow":\{.*"verdict":"denied".*"shop\/closed"/);
  for (const flags of [["--verdict=blocked"], ["--pod=a/b/c"], ["--node=b"], ["--suggest", "--follow"]]) {
    expect(await podwire(a, "flows", ...flags)).toMatchObject({ exitCode: 2, stdout: "" });
  }

  await a.agent().stop();
  expect(await podwireJson(a, "flows")).toMatchObject({ exitCode: 3, unanswered: ["a"] });
  await a.startAgent();
  await eventually(() => stream.log().includes("answers again"), 30_000);
});

test("allowed connections are shown on request, with their rule, also those that began before", async () => {
  const { store, db, api, stranger, flows } = await startShop();
  await putPolicy(store, "shop", "from-api", FROM_API);
  await comesToBeDenied(stranger, db);
  await eventually(() => ask(api, db));
  const allowed = (family: number) =>
    expect.objectContaining({
      verdict: "allowed",
      from: { address: api.addresses[family], pod: "shop/api" },
      reason: "rule",
      policies: ["shop/from-api"],
      rule: "spec.ingress[0]",
    });

  await eventually(async () => expect(await flows("--verdict=allowed")).toContainEqual(allowed(0)));
  await ask(api, db, 1);

  expect(await flows("--verdict=allowed")).toContainEqual(allowed(1));
  expect((await flows()).map(({ verdict }) => verdict)).not.toContain("allowed");
});

test("a flood is limited, says what it left out, and hides no other connection", async () => {
  const { store, a, b, db, api, stranger } = await startShop();
  await putPolicy(store, "shop", "closed", { podSelector: app("db") });
  await comesToBeDenied(stranger, db);
  const flooder = await tap(stranger, { namespace: b.namespace, link: stranger.veth });
  const flood = () => {
    for (let port = 1; port <= 5000; port++) {
      flooder.send({ from: stranger.addresses[0], to: db.addresses[0], protocol: "UDP", port });
    }
  };

  flood();
  const asking = ask(api, db).catch(() => {});
  await pause(1);
  flood();
  await asking;

  const { flows, leftOut, notes } = await podwireJson(a, "flows");
  const shown = flows.reduce((sum, { count }) => sum + count, 0);
  expect(flows).toContainEqual(expect.objectContaining({ from: { address: api.addresses[0], pod: "shop/api" } }));
  expect(leftOut.denied).toBeGreaterThan(8000);
  expect(shown + leftOut.denied).toBe(
    await a.metric('podwire_policy_dropped_packets_total{direction="ingress",reason="denied"}'),
  );
  expect(await a.metric('podwire_flows_left_out_total{verdict="denied"}')).toBe(leftOut.denied);
  expect(notes).toContainEqual(expect.stringContaining(`left out ${leftOut.denied} denied`));
  // The set that limits each pair has elements now, and they are no drift.
  await a.namespace.run(["nft", "add table inet other"]);
  await pause(2000);
  expect(a.agent().log()).not.toContain("restored the nftables table");
});

test("audit mode denies nothing, and what it suggests keeps a connection from before it", async () => {
  const { store, a, b, db, api, stranger, setMode, flows } = await startShop();
  const old = await startFlow(api, db.addresses[0]);
  await setMode(" Audit");
  await putPolicy(store, "shop", "deny-all", DENY_ALL);
  await eventually(async () => (await podwireJson(a, "status")).audited.includes("shop"));
  const suggested = async (node) =>
    parseAllDocuments((await podwire(node, "flows", "--suggest")).stdout).map((document) => document.toJS());
  const policies = await eventually(async () => {
    const all = [...(await suggested(a)), ...(await suggested(b))];
    expect(all).toHaveLength(2);
    return all;
  });
  const ports = ["TCP", "UDP"].map((protocol) => ({ protocol, port: ECHO_PORT }));
  expect(policies.map(({ spec }) => spec)).toEqual([
    { podSelector: app("db"), policyTypes: ["Ingress"], ingress: [{ from: [{ podSelector: app("api") }], ports }] },
    { podSelector: app("api"), policyTypes: ["Egress"], egress: [{ to: [{ podSelector: app("db") }], ports }] },
  ]);

  await a.agent().stop();
  await a.startAgent();
  const late = await startPod(store, a, "shop", "late");
  await Promise.all([ask(stranger, db), ask(stranger, late), ask(late, stranger)]);
  expect(await flows("--verdict=audit")).toContainEqual(
    expect.objectContaining({ from: expect.objectContaining({ pod: "other/stranger" }), policies: ["shop/deny-all"] }),
  );
  expect(await podwireJson(a, "explain", "other/stranger", "shop/db", "--port=1")).toMatchObject({
    exitCode: 0,
    ingress: { reason: "audit" },
  });

  for (const policy of policies) await store.create(NETWORK_POLICIES, policy);
  await setMode("audti");
  await comesToBeDenied(stranger, db);
  await eventually(() => ask(api, db, 1));
  expect(await old.stop()).toMatchObject({ lost: 0, broken: 0 });
  expect(await podwireJson(a, "status")).toMatchObject({
    audited: [],
    problems: [{ kind: "Namespace", reason: "BadAnnotation" }],
  });
});

test("where another program has the nflog group, policy holds and status says why there are no flows", async () => {
  const { store, a, db, stranger } = await startShop();
  const taken = within(a.namespace.path, () => new PacketLog(28_794, 64));
  testScope().defer(() => taken.close());
  await putPolicy(store, "shop", "from-api", FROM_API);
  await comesToBeDenied(stranger, db);
  await eventually(async () => {
    expect((await podwireJson(a, "status")).problems).toMatchObject([{ name: "a", reason: "CannotLogFlows" }]);
  }, 30_000);
  expect((await podwireJson(a, "doctor")).findings).toMatchObject([{ check: "policy" }]);
  expect((await podwireJson(a, "flows")).notes).toContainEqual(expect.stringContaining("flows are not logged"));
});

test("explain says when a node is not enforcing, and a killed agent's socket goes with cleanup", async () => {
  const { store, a } = await startShop("--network-policy=false");
  await putPolicy(store, "shop", "from-api", FROM_API);
  expect(await podwireJson(a, "explain", "other/stranger", "shop/db", "--port=1")).toMatchObject({
    exitCode: 0,
    ingress: { reason: "not-enforced" },
    notes: ["node a: its agent is set not to enforce NetworkPolicy"],
  });
  await a.agent().stop("SIGKILL");
  expect(await a.namespace.run([PODWIRE, "cleanup", ...a.dirFlags])).toContain(join(a.stateDir, "flows.sock"));
});
