import { existsSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { afterEach, beforeAll, expect, test } from "vitest";
import { EVENTS, PODS } from "../../../controller/api/index.ts";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import { folderOf } from "../../../controller/store/directory/files.ts";
import { listAll } from "../../../controller/store/list.ts";
import type { AgentHost } from "../../support/agent.ts";
import {
  ECHO_PORT,
  echoServer,
  eventually,
  type Namespace,
  probe,
  startFlow,
  suiteScope,
  testScope,
} from "../../support/index.ts";
import { type Lab, startLab } from "../cluster/lab.ts";
import { app, DENY_ALL, type LabPod, putPolicy, remove, startPod } from "./objects.ts";

// Each test starts with no policy, and makes those that it needs.
const scope = suiteScope();
const HOST_PORT = 8080;
const TABLE = ["table", "inet", "podwire-policy"];
let lab: Lab;
let a: AgentHost;
let b: AgentHost;
let web: LabPod;
let client: LabPod;
let other: LabPod;

// A port that came round again could belong to a connection that was allowed before.
let localPort = 10_000;
const reaches = (from: Namespace, address: string, port = ECHO_PORT) =>
  probe(from, "udp", address, { port, localPort: ++localPort, timeoutMs: 250 }).then(Boolean, () => false);

async function allowed(from: Namespace, to: { addresses: string[] }): Promise<void> {
  for (const address of to.addresses) await eventually(() => reaches(from, address));
}

/** Waits for a packet that gets no answer because it was denied, and not because the machine is slow. */
async function blocked(from: Namespace, to: { addresses: string[] }): Promise<void> {
  const denied = async () => {
    const listings = [a, b].map((node) => node.namespace.attempt(["nft", "--terse", "list", ...TABLE]));
    return (await Promise.all(listings))
      .map(({ stdout }) => stdout.match(/(?<=_denied {\s+counter packets )\d+/g))
      .join();
  };
  for (const address of to.addresses) {
    await eventually(async () => {
      const before = await denied();
      return !(await reaches(from, address)) && (await denied()) !== before;
    });
  }
}

const hasTable = async (node: AgentHost) => (await node.namespace.attempt(["nft", "list", ...TABLE])).exitCode === 0;

async function drops(node: AgentHost, direction: string, reason: string): Promise<number> {
  const series = `podwire_policy_dropped_packets_total{direction="${direction}",reason="${reason}"} `;
  return Number((await node.ask("/metrics")).body.split(series)[1].split("\n")[0]);
}

/** Shows by the kernel's count that a first packet was dropped, and was not just slow. */
async function expectDropped(node: AgentHost, chain: string, send: () => Promise<boolean>): Promise<void> {
  const count = async () =>
    Number((await node.namespace.run(["nft", "list", "chain", ...TABLE.slice(1), chain])).match(/packets (\d+)/)?.[1]);
  const before = await count();
  expect(await send()).toBe(false);
  expect(await count()).toBe(before + 1);
}

/** Lets shop/web admit shop/client alone, and waits until that is enforced. */
async function isolateWeb(): Promise<void> {
  await putPolicy(lab.store, "shop", "web", {
    podSelector: app("web"),
    ingress: [{ from: [{ podSelector: app("client") }], ports: [{ protocol: "UDP", port: ECHO_PORT }, {}] }],
  });
  await blocked(other, web);
  await allowed(client, web);
}

async function removePolicies(): Promise<void> {
  for (const { metadata } of await listAll(lab.store, NETWORK_POLICIES)) {
    await remove(lab.store, NETWORK_POLICIES, String(metadata.namespace), metadata.name);
  }
}

beforeAll(async () => {
  lab = await startLab(scope);
  [a, b] = await Promise.all([lab.startNode("a"), lab.startNode("b", { link: 2 })]);
  const portMappings = [{ hostPort: HOST_PORT, containerPort: ECHO_PORT, protocol: "udp" }];
  web = await startPod(lab.store, a, "shop", "web", { runtimeConfig: { portMappings } });
  client = await startPod(lab.store, b, "shop", "client");
  other = await startPod(lab.store, a, "open", "other");
  await echoServer(a.namespace);
  await echoServer(lab.outside.namespace);
});

afterEach(async () => {
  await removePolicies();
  for (const node of [a, b]) await eventually(async () => !(await hasTable(node)));
});

test("with no policy there is no table", async () => {
  await allowed(client, web);
  await allowed(other, web);
  expect(await hasTable(a)).toBe(false);
  expect(await drops(a, "ingress", "denied")).toBe(0);
});

test("other nodes' pods are watched only as far as a rule needs them", async () => {
  // An agent that reads one of these pods complains of it.
  for (const name of ["other", "unnamed"]) {
    const metadata = { namespace: "lazy", name, labels: { app: name } };
    await lab.store.create(PODS, { metadata, spec: { nodeName: "elsewhere", containers: "text" } });
    testScope().defer(() => remove(lab.store, PODS, "lazy", name));
  }
  const complains = (node: AgentHost, name = "") => node.agent().log().includes(`Pod lazy/${name}`);
  const pod = await startPod(lab.store, b, "lazy", "pod");
  await putPolicy(lab.store, "lazy", "in", { ingress: [{ from: [{ ipBlock: { cidr: "192.168.9.0/24" } }] }] });
  await blocked(other, pod);
  expect(complains(b)).toBe(false);
  await putPolicy(lab.store, "lazy", "in", { ingress: [{ from: [{ namespaceSelector: {} }] }] });
  await allowed(other, pod);
  expect(complains(b)).toBe(false);
  await blocked(a.namespace, pod);
  await putPolicy(lab.store, "lazy", "in", {
    ingress: [{ from: [{ namespaceSelector: {}, podSelector: app("other") }] }],
  });
  await eventually(() => complains(b, "other"));
  await blocked(web, pod);
  await allowed(other, pod);
  expect([complains(b, "unnamed"), complains(a)]).toEqual([false, false]);
});

test("a policy isolates running pods, keeps their open connections, and counts its drops", async () => {
  const flow = await startFlow(other, web.addresses[0]);
  await eventually(() => flow.received() > 0);
  await isolateWeb();
  await allowed(web, other);
  await allowed(a.namespace, web);
  expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
  const before = await drops(a, "ingress", "denied");
  await expectDropped(a, "ingress_denied", () => reaches(b.namespace, web.addresses[0]));
  expect(await drops(a, "ingress", "denied")).toBe(before + 1);
});

test("a label changes set elements, and no rule", async () => {
  await isolateWeb();
  const skeleton = () => a.namespace.run(["nft", "--handle", "--terse", "--stateless", "list", ...TABLE]);
  const before = await skeleton();
  await client.describe({ app: "retired" });
  await blocked(client, web);
  await client.describe({ app: "client" });
  await allowed(client, web);
  expect(await skeleton()).toBe(before);
});

test.for([0, 1])("rules see a hostPort's caller and the container's port (family %i)", async (family) => {
  await isolateWeb();
  const call = (from: Namespace) => reaches(from, a.addresses[family], HOST_PORT);
  await eventually(() => call(client));
  await eventually(() => call(web));
  await expectDropped(a, "ingress_denied", () => call(other));
  await expectDropped(a, "ingress_denied", () => call(lab.outside.namespace));
});

test("one rule's except does not take away what another allows", async () => {
  const pod = await startPod(lab.store, a, "blocks", "pod");
  const wide = { ipBlock: { cidr: "192.168.0.0/16", except: ["192.168.9.0/24", "192.168.1.0/24"] } };
  await putPolicy(lab.store, "blocks", "out", { egress: [{ to: [wide] }] });
  await blocked(pod, lab.outside);
  await blocked(pod, a);
  await putPolicy(lab.store, "blocks", "out", {
    egress: [{ to: [wide] }, { to: [{ ipBlock: { cidr: "192.168.9.2/32" } }] }],
  });
  await eventually(() => reaches(pod, lab.outside.addresses[0]));
  await expectDropped(a, "egress_denied", () => reaches(pod, a.addresses[0]));
});

test("ICMP passes only under a rule with no ports", async () => {
  await isolateWeb();
  await putPolicy(lab.store, "lazy", "in", { ingress: [{ from: [{ namespaceSelector: {} }] }] });
  const pings = async (from: Namespace, address: string) =>
    (await from.attempt(["ping", "-c1", "-W0.25", address])).exitCode === 0;
  const pod = await startPod(lab.store, b, "lazy", "pinged");
  for (const family of [0, 1]) {
    await eventually(() => pings(other, pod.addresses[family]));
    await expectDropped(a, "ingress_denied", () => pings(client, web.addresses[family]));
  }
});

test("a policy that cannot be read isolates its pods and raises an Event, and the others apply", async () => {
  await isolateWeb();
  const pod = await startPod(lab.store, a, "broken", "pod");
  await allowed(other, pod);
  await putPolicy(lab.store, "broken", "typo", { policyTypes: ["Ingress"], ingress: [{ form: [] }] });
  await blocked(other, pod);
  await expect
    .poll(() => listAll(lab.store, EVENTS), { timeout: 15_000 })
    .toContainEqual(
      expect.objectContaining({
        reason: "InvalidPolicy",
        involvedObject: expect.objectContaining({ namespace: "broken", name: "typo" }),
        message: expect.stringContaining('unknown field "form"'),
      }),
    );
  await allowed(client, web);
  await blocked(other, web);
});

test("a pod's first packet is blocked, also while the agent is down, and other pods start as usual", async () => {
  await isolateWeb();
  await putPolicy(lab.store, "vault", "deny", DENY_ALL);
  const watched = await startPod(lab.store, a, "vault", "watched");
  await blocked(watched, other);
  const first = await a.addPod("first", { namespace: "vault" });
  expect(await reaches(first, other.addresses[0])).toBe(false);

  await a.agent().stop("SIGKILL");
  const held = await startPod(lab.store, a, "vault", "held");
  const half = await startPod(lab.store, a, "shop", "unselected");
  const free = await startPod(lab.store, a, "open", "free");
  for (const family of [0, 1]) {
    await expectDropped(a, "egress_held", () => reaches(held, other.addresses[family]));
    await expectDropped(a, "egress_held", () => reaches(held, a.addresses[family]));
    await expectDropped(a, "ingress_held", () => reaches(other, held.addresses[family]));
    await expectDropped(a, "ingress_held", () => reaches(other, half.addresses[family]));
  }
  await Promise.all([allowed(half, other), allowed(free, other), allowed(other, free), allowed(a.namespace, held)]);

  await a.startAgent();
  await allowed(other, half);
  await expectDropped(a, "egress_denied", () => reaches(held, other.addresses[0]));
});

test("a node that starts with no rules serves no pod until it has them", async () => {
  await putPolicy(lab.store, "vault", "deny", DENY_ALL);
  const node = await lab.addNode("c");
  node.launchAgent();
  await eventually(() => existsSync(node.conflist), 60_000);
  await node.agent().stop("SIGKILL");
  const pod = await node.addPod("early", { namespace: "vault" });
  await expectDropped(node, "egress_held", () => reaches(pod, lab.outside.addresses[0]));
});

test("restarts lose no allowed packet and pass no denied one", async () => {
  await isolateWeb();
  const flow = await startFlow(client, web.addresses[0]);
  // Each is a new connection, which the rules judge afresh.
  const answers: Promise<boolean[]>[] = [];
  const ask = () =>
    answers.push(
      Promise.all([
        probe(client, "udp", web.addresses[0]).then(Boolean, () => false),
        reaches(other, web.addresses[0]),
      ]),
    );
  {
    using _asking = setInterval(ask, 20);
    for (const signal of ["SIGTERM", "SIGKILL"] as const) {
      await a.agent().stop(signal);
      await a.startAgent();
    }
  }
  expect(new Set((await Promise.all(answers)).map(String))).toEqual(new Set(["true,false"]));
  expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
});

test.for(["flush ruleset", "flush map inet podwire-policy ingress_links"])(
  "the rules return after nft %s",
  async (command) => {
    await isolateWeb();
    await a.namespace.run(["nft", command]);
    await blocked(other, web);
    await allowed(client, web);
    await expectDropped(a, "ingress_denied", () => reaches(other, web.addresses[0]));
  },
);

test("a pod whose object is deleted stays isolated, and one that is gone leaves no element", async () => {
  await isolateWeb();
  const pod = await startPod(lab.store, a, "shop", "brief");
  await allowed(other, pod);
  await remove(lab.store, PODS, "shop", "brief");
  await blocked(other, pod);
  await pod.del();
  await eventually(async () => !(await a.namespace.run(["nft", "list", ...TABLE])).includes(pod.veth));
});

test("switched off, it leaves no rule and holds no pod", async () => {
  await isolateWeb();
  await putPolicy(lab.store, "vault", "deny", DENY_ALL);
  await a.agent().stop();
  await a.startAgent("--network-policy=false");
  testScope().defer(async () => {
    await a.agent().stop();
    await a.startAgent();
  });
  expect(await hasTable(a)).toBe(false);
  await allowed(other, web);
  const pod = await a.addPod("unheld", { namespace: "vault" });
  expect((await a.namespace.ipJson(`link show ${pod.veth}`))[0].group).toBe("112");
});

test("the table goes with the last policy", async () => {
  await putPolicy(lab.store, "vault", "deny", DENY_ALL);
  await putPolicy(lab.store, "shop", "deny", DENY_ALL);
  await blocked(client, other);
  expect(await hasTable(b)).toBe(true);
  await removePolicies();
  await eventually(async () => !(await hasTable(b)));
  await putPolicy(lab.store, "shop", "again", DENY_ALL);
  await blocked(client, other);
});

test("while pods cannot be listed, a new policy still isolates and the agent says why", async () => {
  const folder = folderOf(lab.storeSpec.slice("dir:".length), PODS);
  renameSync(folder, `${folder}.away`);
  writeFileSync(folder, "");
  await putPolicy(lab.store, "shop", "peers", {
    ingress: [{ from: [{ namespaceSelector: {}, podSelector: app("other") }] }],
  });
  await blocked(other, client);
  await eventually(async () => (await b.ask("/readyz")).body.includes("cannot watch pods"));
  rmSync(folder);
  renameSync(`${folder}.away`, folder);
  await b.ready();
  await allowed(other, client);
});
