// What agents find by themselves, with no Kubernetes. test/kube/cli/faults.test.ts has the faults on real kubelets.
import { setTimeout as pause } from "node:timers/promises";
import { expect, test } from "vitest";
import { EVENTS, NODES } from "../../../controller/api/index.ts";
import { listAll } from "../../../controller/store/list.ts";
import { addTable } from "../../support/firewall.ts";
import { eventually, PODWIRE, Scope, testScope } from "../../support/index.ts";
import { filterFrames } from "../../support/switch.ts";
import { allReach, startThree } from "../cluster/lab.ts";
import { podwire, podwireJson } from "./operator.ts";

const found = async (node) =>
  (await podwireJson(node, "status")).problems.map(({ reason, name }) => `${reason} ${name}`);
const comesTo = (node, problems: string[]) =>
  eventually(async () => expect((await found(node)).sort()).toEqual(problems), 60_000, 1000);

/** Longer than it takes a silent path to be reported. */
const QUIET_MS = 22_000;

test("with only the documented ports open, nothing is found and nothing is written", async () => {
  const scope = testScope();
  const { nodes, pods, store, router } = await startThree(scope);
  const link = "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept";
  for (const { namespace } of nodes) {
    await addTable(
      scope,
      namespace,
      `chain in { type filter hook input priority 0; policy drop; iif lo accept; ${link}; udp dport 4789 accept; }
       chain through { type filter hook forward priority 0; policy drop; iifname "pw*" accept; oifname "pw*" accept; }`,
    );
  }
  await filterFrames(scope, router, ["udp dport 33434 drop", "meta l4proto icmp drop"]);
  await allReach(pods);
  await eventually(async () => {
    const { blocks } = await podwireJson(nodes[0], "status");
    expect(blocks.map(({ addresses }) => addresses.used)).toEqual(Array(6).fill("1"));
  }, 30_000);
  const versions = async () => (await listAll(store, NODES)).map(({ metadata }) => metadata.resourceVersion);
  const before = await versions();

  await pause(QUIET_MS);

  for (const node of nodes) expect(await podwireJson(node, "doctor")).toMatchObject({ exitCode: 0, findings: [] });
  expect((await podwire(nodes[0], "status")).stdout).toMatch(/\nnothing is wrong$/);
  expect(await versions()).toEqual(before);
});

test("a fault outlasts its agent's restart, and clears", { timeout: 240_000 }, async () => {
  const { nodes, store } = await startThree(testScope());
  const [a, , c] = nodes;
  async function block() {
    const scope = new Scope();
    await addTable(scope, c.namespace, "chain in { type filter hook input priority 0; udp dport 4789 drop; }");
    return scope;
  }
  const events = async (reason: string) =>
    (await listAll(store, EVENTS)).filter((event) => event.reason === reason && event.involvedObject.name === "c");
  const series = async () => (await c.ask("/metrics")).body.match(/^podwire_node_problems.*/gm) ?? [];

  const fault = await block();
  await comesTo(a, ["FirewallBlocks c", "PathDown c"]);
  await eventually(async () => expect(await series()).toHaveLength(2), 30_000);
  expect(await series()).toContainEqual(
    'podwire_node_problems{node="c",reason="FirewallBlocks",remedy="insert the rule udp dport 4789 accept at its top"} 1',
  );
  await c.agent().stop();
  await c.startAgent();
  for (let look = 0; look < 5; look++) expect(await found(a)).toContain("FirewallBlocks c");
  await eventually(async () => (await series()).length > 0, 30_000);

  await fault.close();
  await comesTo(a, []);
  expect(await series()).toEqual([]);
  expect(await events("ProblemCleared")).toContainEqual(
    expect.objectContaining({ message: "FirewallBlocks has cleared" }),
  );
});

test("peers tell of an agent that has frozen, and blame no path", async () => {
  const { nodes, freeze } = await startThree(testScope());
  const [a, b] = nodes;
  await freeze(b.agent());
  await comesTo(a, ["AgentNotReady b"]).finally(() => process.kill(b.agent().pid, "SIGCONT"));
  await comesTo(a, []);
});

test("doctor does not take another machine's faults for a node's", async () => {
  const { outside, storeSpec, scope } = await startThree(testScope());
  const doctor = (...flags: string[]) =>
    outside.namespace.attempt([PODWIRE, "doctor", `--store=${storeSpec}`, `--state-dir=${scope.tempDir()}`, ...flags]);
  for (const flag of ["--node-name=a", "--node=a", "--all"]) {
    expect(await doctor(flag)).toEqual({
      exitCode: 3,
      stdout: "",
      stderr: expect.stringContaining("on the node itself"),
    });
  }
  expect(await doctor("--node-name=typo")).toMatchObject({ exitCode: 3, stdout: "" });
});
