import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { beforeAll, expect, test } from "vitest";
import { BLOCKS, NODES, POOLS } from "../../../controller/api/index.ts";
import { VERSION as version } from "../../../controller/api/version.ts";
import type { AgentHost } from "../../support/agent.ts";
import { eventually, type Scope, suiteScope, testScope } from "../../support/index.ts";
import { operate } from "../addresses/operator.ts";
import { type Lab, startLab } from "../cluster/lab.ts";
import { podwire, podwireJson } from "./operator.ts";

// A pool of two blocks, and one node.
const scope = suiteScope();
let lab: Lab;
let a: AgentHost;

async function startCluster(scope: Scope) {
  const lab = await startLab(scope, { controller: ["--cluster-cidr=10.244.0.0/23"] });
  const a = await lab.startNode("a");
  await a.addPod("cart");
  return { lab, a };
}

beforeAll(async () => {
  ({ lab, a } = await startCluster(scope));
});

const reasons = ({ problems }) => problems.map(({ reason, kind, name }) => `${reason} ${kind}/${name}`);
const expectStatus = (node: AgentHost, check) =>
  eventually(async () => void check(await podwireJson(node, "status")), 30_000);

test("a healthy cluster, in JSON", () =>
  expectStatus(a, (status) =>
    expect(status).toEqual({
      exitCode: 0,
      pools: [
        {
          name: "default",
          state: "Active",
          families: [
            {
              family: 4,
              cidrs: ["10.244.0.0/23"],
              blockSize: 24,
              blocks: { used: "1", total: "2" },
              addresses: { used: "1", total: "506" },
            },
          ],
        },
      ],
      networks: [],
      nodes: [
        {
          name: "a",
          addresses: a.addresses,
          mode: "auto",
          version,
          networkPolicy: true,
          ready: true,
          blocks: ["10.244.0.0/24"],
        },
      ],
      blocks: [
        { cidr: "10.244.0.0/24", pool: "default", node: "a", phase: "Active", addresses: { used: "1", total: "253" } },
      ],
      versions: { client: version, controller: version },
      rollouts: [],
      audited: [],
      problems: [],
      unchecked: ["whether any agent still runs: none has a pod"],
    }),
  ));

test("the map shows used, excluded, static and free space, and a huge pool in few cells", async () => {
  const spec = {
    ipv4: { cidrs: ["10.8.0.0/21"] },
    ipv6: { cidrs: ["fd00:8000::/32"] },
    exclude: ["10.8.1.0/24"],
    static: ["10.8.2.0/24"],
    nodeSelector: { matchLabels: { rack: "none" } },
  };
  await lab.store.create(POOLS, { metadata: { name: "spare" }, spec });
  testScope().defer(() => operate(lab.store).remove(POOLS, "spare"));
  await eventually(async () =>
    expect((await podwireJson(a, "status", "--map")).maps).toMatchObject([
      { pool: "default", cells: "#.", free: ["10.244.1.0/24"] },
      { pool: "spare", cells: ".xs.....", free: ["10.8.0.0/24", "10.8.3.0/24", "10.8.4.0/22"] },
      { pool: "spare", cellLength: 42, cells: ".".repeat(1024) },
    ]),
  );
  expect((await podwireJson(a, "status", "--map", "DEFAULT")).maps).toHaveLength(1);
  expect(await podwire(a, "status", "--map", "nope")).toMatchObject({ exitCode: 2, stdout: "" });
});

test("each problem is named as a cluster goes bad", { timeout: 180_000 }, async () => {
  const { lab, a } = await startCluster(testScope());

  // A full pool, the node that waits for it, and a node with no agent.
  await lab.store.create(NODES, {
    metadata: { name: "b" },
    status: { addresses: [{ type: "InternalIP", address: "192.168.1.99" }] },
  });
  await expectStatus(a, ({ blocks }) => expect(blocks).toHaveLength(2));
  (await lab.addNode("c")).launchAgent();
  await expectStatus(a, (status) => {
    expect(reasons(status).sort()).toEqual([
      "NoAgent Node/b",
      "PoolExhausted AddressPool/default",
      "PoolExhausted Node/c",
    ]);
    expect(status.exitCode).toBe(1);
  });

  // Bad objects are named beside the good ones, and their text cannot drive a terminal.
  await lab.store.create(BLOCKS, { metadata: { name: "broken" }, spec: { cidr: "x" } });
  await lab.store.create(POOLS, { metadata: { name: "clash" }, spec: { ipv4: { cidrs: ["10.244.0.0/16"] } } });
  await lab.store.patch(NODES, { name: "b" }, { annotations: { [ANNOTATION.report]: "\x1b[2J" } });
  expect(reasons(await podwireJson(a, "status"))).toEqual(
    expect.arrayContaining(["Unreadable AddressBlock/broken", "Overlap AddressPool/clash", "BadAnnotation Node/b"]),
  );
  const { stdout } = await podwire(a, "status");
  expect(stdout).toContain("10.244.0.0/24");
  expect(stdout).toContain("\\u001b");
  expect(stdout).not.toContain("\x1b");

  // A controller that has stopped.
  await lab.controller.stop();
  expect(reasons(await podwireJson(a, "status"))).toContain("NoController Lease/podwire-controller");
});

test("a mistyped store is no empty cluster, and a config file replaces the agent's record", async () => {
  const directory = testScope().tempDir();
  writeFileSync(join(directory, "config.yaml"), `store: dir:${directory}/typo\n`);
  expect(await podwire(a, "status", `--config=${directory}/config.yaml`)).toEqual({
    exitCode: 3,
    stdout: "",
    stderr: expect.stringMatching(/^podwire: cannot read the cluster: there is no store in .*typo/),
  });
});
