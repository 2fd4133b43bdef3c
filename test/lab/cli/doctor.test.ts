import { chmodSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { hasLinkKind } from "../../../controller/agent/kernel/requirements.ts";
import { POOLS } from "../../../controller/api/index.ts";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import { within } from "../../../controller/cli/demo/sockets.ts";
import type { AgentHost, AgentPod } from "../../support/agent.ts";
import { eventually, PODWIRE, suiteScope, testScope } from "../../support/index.ts";
import { type Lab, startLab } from "../cluster/lab.ts";
import { remove } from "../policy/objects.ts";
import { podwire, podwireJson } from "./operator.ts";

// Node a reaches b on its link, and c through the tunnel. Each test undoes its fault.
const scope = suiteScope();
const NO_AGENT = /no agent answers on port 9277/;
let lab: Lab;
let a: AgentHost, b: AgentHost, c: AgentHost;
let pod: AgentPod;

beforeAll(async () => {
  lab = await startLab(scope);
  [a, b, c] = [await lab.startNode("a"), await lab.startNode("b"), await lab.startNode("c", { link: 2 })];
  pod = await addCart(a);
  await untilHealthy();
});

function addCart(node: AgentHost) {
  const portMappings = [{ hostPort: 8080, containerPort: 80, protocol: "tcp" }];
  return node.addPod("cart", { namespace: "shop", runtimeConfig: { portMappings } });
}

const untilHealthy = () => Promise.all([a, b, c].map((node) => eventually(() => expectHealthy(node), 30_000)));

/** Restarts a node's agent with its usual flags. */
async function restoreAgent(node: AgentHost) {
  await node.agent().stop();
  await node.startAgent();
  await eventually(() => expectHealthy(node), 30_000);
}

async function expectHealthy(node = a) {
  expect(await podwireJson(node, "doctor")).toMatchObject({ exitCode: 0, findings: [], unchecked: [], notes: [] });
}

/** The findings are exactly these, by check. It gives their remedies. */
async function expectFindings(expected: Record<string, RegExp>, node = a, ...flags: string[]) {
  const { exitCode, findings } = await podwireJson(node, "doctor", ...flags);
  expect(findings).toEqual(
    Object.entries(expected).map(([check, problem]) => {
      return { check, problem: expect.stringMatching(problem), remedy: expect.stringMatching(/\w+ \w+/) };
    }),
  );
  expect(exitCode).toBe(1);
  return findings.map(({ remedy }) => remedy);
}

async function addTable(node, chain: string) {
  await node.namespace.run(["nft", `table inet other { ${chain}; }`]);
  onTestFinished(() => node.namespace.run(["nft", "delete table inet other"]));
}

test("a healthy node gives no finding, and is left as it was", async () => {
  const state = () => a.namespace.run(["sh", "-c", "ip -o link; ip route; ip -6 route; nft -s list ruleset"]);
  await untilHealthy();
  const before = await state();
  await expectHealthy();
  expect(await state()).toBe(before);
});

test("another network config that the runtime prefers", async () => {
  const path = join(a.confDir, "05-other.conflist");
  writeFileSync(path, "{}");
  onTestFinished(() => rmSync(path));
  await expectFindings({ "cni-config": /05-other.conflist sorts before/ });
});

test("another firewall that drops forwarded packets", async () => {
  await addTable(a, "chain passing { type filter hook forward priority 0; policy drop; }");
  await expectFindings({ firewalls: /chain passing of table inet other drops/ });
});

test("a firewall that passes pods to each other, and not to the nodes' network", async () => {
  const inside = "ip daddr 10.244.0.0/16 accept; meta nfproto ipv6 accept";
  await addTable(a, `chain passing { type filter hook forward priority 0; policy drop; ${inside}; }`);
  await expectFindings({ firewalls: /chain passing of table inet other drops/ });
  await a.namespace.run(["nft", "add rule inet other passing tcp dport 443 accept"]);
  await expectHealthy();
});

test("a legacy iptables policy of DROP, which the remedy cures", async () => {
  await b.namespace.run(["iptables-legacy", "-P", "FORWARD", "DROP"]);
  testScope().defer(() => b.namespace.run(["sh", "-c", "iptables-legacy -P FORWARD ACCEPT && iptables-legacy -F"]));
  const [remedy] = await expectFindings({ firewalls: /FORWARD of iptables-legacy drops/ }, b);
  for (const command of remedy.replace("run ", "").split(" and ")) await b.namespace.run(command.split(" "));
  await expectHealthy(b);
});

test("a route that another network left in the pool", async () => {
  await a.namespace.ip("route add 10.244.77.0/24 dev eth0");
  onTestFinished(() => a.namespace.ip("route delete 10.244.77.0/24"));
  await expectFindings({ "foreign-routes": /10.244.77.0\/24 by eth0/ });
});

test("a peer whose tunnel port is closed", async () => {
  await addTable(c, "chain in { type filter hook input priority 0; udp dport 4789 drop; }");
  const [[remedy], other] = await Promise.all([
    expectFindings({ peers: /no answer through the tunnel from c \(10.244.2.1\), c \(fd00/ }),
    podwire(a, "doctor", "--peer", "B"),
  ]);
  expect(remedy).toContain("UDP port 4789");
  expect(other.exitCode).toBe(0);
});

test("a path that silently drops large packets, whose MTU is measured", async () => {
  await addTable(
    { namespace: lab.router },
    "chain passing { type filter hook forward priority 0; meta length > 1400 drop; }",
  );
  await expectFindings({ peers: /packets of 1450 bytes do not reach c .* the path's MTU is 1350/ }, a, "--peer=c");
});

test("a connection table that is nearly full", async () => {
  // The limit is the whole machine's, so a copy of the settings stands in.
  const copy = testScope().tempDir();
  mkdirSync(join(copy, "netfilter"));
  writeFileSync(join(copy, "netfilter/nf_conntrack_count"), "65000\n");
  writeFileSync(join(copy, "netfilter/nf_conntrack_max"), "65536\n");
  await expectFindings({ kernel: /90% of its 65536/ }, a, `--sysctl-dir=${copy}`);
});

test("a kind of link that the kernel lacks is told from one that it has", () => {
  expect(within(a.namespace.path, () => ["vxlan", "veth", "no-such-kind"].map(hasLinkKind))).toEqual([
    true,
    true,
    false,
  ]);
});

describe("with no agent to repair the node", () => {
  const agent = NO_AGENT;
  beforeAll(async () => {
    await a.agent().stop();
    return () => restoreAgent(a);
  });

  test("the agent itself", () => expectFindings({ agent }));

  test("forwarding that is off, also when the cluster cannot be read", async () => {
    a.namespace.sysctl("ipv4/ip_forward", 0);
    testScope().defer(() => a.namespace.sysctl("ipv4/ip_forward", 1));
    const forwarding = /IPv4 forwarding is off/;
    await expectFindings({ agent, forwarding }, a, "--store=dir:/dev/null/store");
    await expectFindings({ agent, forwarding });
  });

  test("a plugin that does not run", async () => {
    chmodSync(join(a.binDir, "podwire"), 0o644);
    onTestFinished(() => chmodSync(join(a.binDir, "podwire"), 0o755));
    await expectFindings({ agent, plugin: /podwire does not run: EACCES/ });
  });

  test("a pod whose MTU is too large", async () => {
    await a.namespace.ip(`link set ${pod.veth} mtu 9000`);
    onTestFinished(() => a.namespace.ip(`link set ${pod.veth} mtu 1450`));
    await expectFindings({ agent, mtu: /pod shop\/cart/ });
  });
});

test("a deleted route, a flushed ruleset and a policy that is not enforced, until the agent is back", async () => {
  await a.agent().stop();
  const policy = { metadata: { name: "deny", namespace: "vault" }, spec: { podSelector: {} } };
  await lab.store.create(NETWORK_POLICIES, policy);
  testScope().defer(async () => {
    await remove(lab.store, NETWORK_POLICIES, "vault", "deny");
    for (const { namespace } of [a, b, c]) {
      await eventually(async () => expect(await namespace.run(["nft", "list tables"])).not.toContain("podwire-policy"));
    }
  });
  await a.namespace.ip("route delete 10.244.1.0/24");
  await a.namespace.run(["nft", "flush ruleset"]);
  await expectFindings({
    agent: NO_AGENT,
    "kernel-state": /missing: route 10.244.1.0\/24, table inet podwire, table inet podwire-policy/,
  });
  await a.startAgent();
  await expectHealthy();
});

test("an MTU that the uplink cannot carry", async () => {
  testScope().defer(() => restoreAgent(c));
  await c.agent().stop();
  await c.startAgent("--mtu=1500");
  await expectFindings({ mtu: /MTU is 1500, and eth0 carries 1450 through the tunnel/ }, c);
});

test("a node that no pool serves", async () => {
  const lab = await startLab(testScope());
  const a = await lab.startNode("a");
  const pool = await lab.store.get(POOLS, { name: "default" });
  await lab.store.replace(POOLS, { ...pool, spec: { ...pool.spec, state: "Disabled" } });
  const d = await lab.addNode("d");
  d.launchAgent();
  await expect.poll(() => podwire(a, "status").then(({ stdout }) => stdout), { timeout: 30_000 }).toContain("NoPool");
  const { findings } = await podwireJson(d, "doctor", "--peer=a");
  expect(findings).toContainEqual(
    expect.objectContaining({ check: "leases", problem: expect.stringContaining("no active AddressPool") }),
  );
});

test("a check that cannot run is no clean bill, and bad input is refused", async () => {
  expect(await podwireJson(b, "doctor", "--store=dir:/dev/null/store")).toMatchObject({
    exitCode: 3,
    findings: [],
    unchecked: expect.arrayContaining([{ check: "peers", reason: expect.stringContaining("there is no store") }]),
  });
  expect(await podwire(b, "doctor", "--peer=z")).toMatchObject({ exitCode: 2, stderr: expect.stringContaining('"z"') });
  const bare = await podwire(b, "doctor", `--state-dir=${testScope().tempDir()}`);
  expect(bare).toMatchObject({ exitCode: 2, stderr: expect.stringContaining("no agent has left") });
});

test("cleanup removes the agent's record and the history", async () => {
  const a = await (await startLab(testScope())).startNode("a");
  const pod = await addCart(a);
  await pod.del();
  expect(JSON.parse(readFileSync(join(a.stateDir, "agent.json"), "utf8"))).toMatchObject({ version: 1 });
  expect(existsSync(join(a.stateDir, "history"))).toBe(true);
  await a.agent().stop();
  await a.namespace.run([PODWIRE, "cleanup", ...a.dirFlags]);
  expect(existsSync(a.stateDir)).toBe(false);
});
