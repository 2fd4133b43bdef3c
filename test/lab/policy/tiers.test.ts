// ClusterNetworkPolicy where random.test.ts does not go: first packets, audit mode, and what cannot be enforced.
import { readFileSync } from "node:fs";
import { afterEach, beforeAll, expect, test } from "vitest";
import { parse } from "yaml";
import { CRDS, EVENTS, NAMESPACES, NODES, PODS } from "../../../controller/api/index.ts";
import { CLUSTER_POLICY_CRD } from "../../../controller/api/policy/cluster-policy.ts";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import { listAll } from "../../../controller/store/list.ts";
import type { AgentHost } from "../../support/agent.ts";
import {
  attempt,
  ECHO_PORT,
  echoServer,
  eventually,
  type Namespace,
  PODWIRE,
  probe,
  suiteScope,
} from "../../support/index.ts";
import { podwireJson } from "../cli/operator.ts";
import { type Lab, startLab } from "../cluster/lab.ts";
import {
  CLUSTER_POLICIES,
  DENY_ALL,
  defineClusterPolicies,
  type LabPod,
  put,
  putClusterPolicy,
  putPolicy,
  remove,
  startPod,
} from "./objects.ts";

const scope = suiteScope();
const TABLE = ["inet", "podwire-policy"];
let lab: Lab;
let a: AgentHost;
let b: AgentHost;
let vault: LabPod;
let tenant: LabPod;
let other: LabPod;

const named = (name: string) => ({ namespaces: { matchLabels: { "kubernetes.io/metadata.name": name } } });
const keepOut = { subject: named("vault"), ingress: [{ name: "no-tenants", action: "Deny", from: [named("tenant")] }] };

// A port that came round again could belong to a connection that was allowed before.
let localPort = 10_000;
const reaches = (from: Namespace, address: string) =>
  probe(from, "udp", address, { localPort: ++localPort, timeoutMs: 250 }).then(Boolean, () => false);

async function count(node: AgentHost, chain: string): Promise<number> {
  const { stdout } = await node.namespace.attempt(["nft", "list", "chain", ...TABLE, chain]);
  return Number(stdout.match(/packets (\d+)/)?.[1] ?? 0);
}

/** Shows by the kernel's count that first packets are dropped in that chain, and are not just slow. */
async function expectDropped(node: AgentHost, chain: string, from: Namespace, to: { addresses: string[] }) {
  for (const address of to.addresses) {
    const before = await count(node, chain);
    expect(await reaches(from, address)).toBe(false);
    expect(await count(node, chain)).toBeGreaterThan(before);
  }
}

const dropped = (...args: Parameters<typeof expectDropped>) => eventually(() => expectDropped(...args));

async function allowed(from: Namespace, to: { addresses: string[] }): Promise<void> {
  for (const address of to.addresses) await eventually(() => reaches(from, address));
}

const hasTable = async (node: AgentHost) =>
  (await node.namespace.attempt(["nft", "list", "table", ...TABLE])).exitCode === 0;
const podwire = (...args: string[]) => attempt([PODWIRE, ...args, `--store=${lab.storeSpec}`]);

beforeAll(async () => {
  lab = await startLab(scope);
  [a, b] = await Promise.all([lab.startNode("a"), lab.startNode("b", { link: 2 })]);
  for (const name of ["vault", "tenant", "open"]) await put(lab.store, NAMESPACES, { metadata: { name } });
  vault = await startPod(lab.store, a, "vault", "db");
  tenant = await startPod(lab.store, b, "tenant", "web");
  other = await startPod(lab.store, a, "open", "other");
  await echoServer(lab.outside.namespace);
  await echoServer(b.namespace);
  await defineClusterPolicies(lab.store);
});

const annotate = (annotations) => put(lab.store, NAMESPACES, { metadata: { name: "vault", annotations } });

afterEach(async () => {
  await annotate({});
  for (const kind of [CLUSTER_POLICIES, NETWORK_POLICIES]) {
    for (const { metadata } of await listAll(lab.store, kind))
      await remove(lab.store, kind, metadata.namespace, metadata.name);
  }
  for (const node of [a, b]) await eventually(async () => !(await hasTable(node)));
});

test("a tenant's policy cannot undo a Deny, and explain and flows name the tier and the rule", async () => {
  await putPolicy(lab.store, "vault", "everyone", { ingress: [{}] });
  const manual = readFileSync(new URL("../../../docs/cluster-policy.md", import.meta.url), "utf8");
  await put(lab.store, CLUSTER_POLICIES, parse(manual.split("```")[1].replace("yaml", "")));
  await dropped(a, "ingress_denied", tenant, vault);
  await allowed(other, vault);
  const why = 'Admin tier, keep-out, spec.ingress[0] "no-tenants"';
  expect(manual).toContain(why);
  expect(await podwire("explain", "tenant/web", "vault/db", `--port=${ECHO_PORT}`)).toMatchObject({
    exitCode: 1,
    stdout: expect.stringContaining(`ingress  blocked by the ${why}`),
  });
  const flow = {
    verdict: "denied",
    tier: "Admin",
    policies: ["keep-out"],
    rule: "spec.ingress[0]",
    ruleName: "no-tenants",
  };
  await eventually(async () =>
    expect((await podwireJson(a, "flows")).flows).toContainEqual(expect.objectContaining(flow)),
  );
  expect(await a.namespace.run([PODWIRE, "flows", `--state-dir=${a.stateDir}`])).toContain(why);
});

test.for(["Admin", "Baseline"])("audit mode does not lift a Deny of the %s tier", async (tier) => {
  await annotate({ "podwire.io/policy-mode": "audit" });
  await putPolicy(lab.store, "vault", "deny", DENY_ALL);
  await putClusterPolicy(lab.store, "keep-out", { ...keepOut, tier });
  await eventually(async () => (await reaches(other, vault.addresses[0])) && (await count(a, "ingress_audit")) > 0);
  await dropped(a, "ingress_denied", tenant, vault);
  expect((await podwire("explain", "tenant/web", "vault/db", "--port=1")).exitCode).toBe(1);
  expect((await podwire("explain", "open/other", "vault/db", "--port=1")).exitCode).toBe(0);
});

test("with the agent and the controller down, a new pod is held if a policy may concern it", async () => {
  await putClusterPolicy(lab.store, "keep-out", keepOut);
  await dropped(a, "ingress_denied", tenant, vault);
  await Promise.all([a.agent().stop("SIGKILL"), lab.controller.stop()]);
  await put(lab.store, NAMESPACES, { metadata: { name: "unseen" } });
  const pods = [];
  for (const namespace of ["vault", "tenant", "unseen"]) pods.push(await startPod(lab.store, a, namespace, "early"));
  for (const pod of pods) {
    await expectDropped(a, "egress_held", pod, other);
    await expectDropped(a, "ingress_held", other, pod);
  }
  await allowed(await startPod(lab.store, a, "open", "free"), other);
  await a.startAgent();
  for (const pod of pods) await allowed(pod, other);
  lab.controller = lab.startController();
});

test("a pod whose status lists no address does not slip past another node's Deny, either way", async () => {
  await putClusterPolicy(lab.store, "keep-out", { ...keepOut, egress: [{ action: "Deny", to: [named("tenant")] }] });
  await dropped(a, "ingress_denied", tenant, vault);
  const metadata = { namespace: "tenant", name: "shy" };
  await put(lab.store, PODS, { metadata, spec: { nodeName: "b" } });
  const shy = await b.addPod("shy", { namespace: "tenant" });
  await echoServer(shy);
  await allowed(shy, other);
  await allowed(shy, lab.outside);
  await expectDropped(b, "egress_held", shy, vault);
  await expectDropped(b, "ingress_held", vault, shy);

  // No packet passes as one node's rules take over from the other's.
  const answers: Promise<boolean>[] = [];
  {
    using _asking = setInterval(() => answers.push(reaches(shy, vault.addresses[0])), 20);
    await lab.store.patch(PODS, metadata, { status: { podIPs: shy.addresses.map((ip) => ({ ip })) } });
    await allowed(other, shy);
  }
  expect(await Promise.all(answers)).not.toContain(true);
  await dropped(a, "ingress_denied", shy, vault);
});

test("a Deny of nodes covers a node's gateway to its pods", async () => {
  const gateway = { addresses: tenant.addresses.map((address) => address.replace(/\d+$/, "1")) };
  await allowed(tenant, gateway);
  for (const { name, addresses } of [a, b]) {
    await lab.store.patch(
      NODES,
      { name },
      { status: { addresses: addresses.map((address) => ({ type: "InternalIP", address })) } },
    );
  }
  await putClusterPolicy(lab.store, "no-nodes", {
    subject: named("tenant"),
    egress: [{ action: "Deny", to: [{ nodes: {} }] }],
  });
  for (const to of [gateway, b, a]) await dropped(b, "egress_denied", tenant, to);
  await allowed(tenant, lab.outside);
});

test("an Accept of domain names matches nothing, and an Event and status say so", async () => {
  const everywhere = { networks: ["0.0.0.0/0", "::/0"] };
  await putClusterPolicy(lab.store, "names", {
    subject: named("tenant"),
    egress: [
      { action: "Accept", to: [{ domainNames: ["example.com"] }] },
      { action: "Deny", to: [everywhere] },
    ],
  });
  await dropped(b, "egress_denied", tenant, lab.outside);
  const message = expect.stringMatching(/^spec.egress\[0] matches nothing: .*domain names/);
  await eventually(async () =>
    expect(await listAll(lab.store, EVENTS)).toContainEqual(
      expect.objectContaining({ reason: "InvalidPolicy", message }),
    ),
  );
  expect((await podwire("explain", "tenant/web", lab.outside.addresses[0], "--port=1")).stdout).toMatch(
    /note: .*domain names/,
  );
  const { problems } = JSON.parse((await podwire("status", "-o", "json")).stdout);
  expect(problems).toContainEqual({ kind: "ClusterNetworkPolicy", name: "names", reason: "InvalidPolicy", message });
});

test("a restart lifts no Deny, and the rules go and come with the CRD", async () => {
  await putClusterPolicy(lab.store, "keep-out", keepOut);
  await dropped(a, "ingress_denied", tenant, vault);
  const answers: Promise<boolean>[] = [];
  {
    using _asking = setInterval(() => answers.push(reaches(tenant, vault.addresses[0])), 20);
    await a.agent().stop("SIGKILL");
    await a.startAgent();
  }
  expect(await Promise.all(answers)).not.toContain(true);
  await remove(lab.store, CRDS, undefined, CLUSTER_POLICY_CRD);
  await allowed(tenant, vault);
  await defineClusterPolicies(lab.store);
  await dropped(a, "ingress_denied", tenant, vault);
});
