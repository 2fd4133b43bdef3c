// A cluster that runs the release is upgraded to the working tree, daemon by daemon, under traffic.
// Each store has one test, whose steps are the rollout. To run one: -t "on etcd".
import { existsSync } from "node:fs";
import { beforeAll, beforeEach, describe, expect } from "vitest";
import { deviceTo } from "../../lab/cluster/lab.ts";
import { eventually, Namespace, run, suiteScope } from "../../support/index.ts";
import { story } from "../harness/story.ts";
import { type Build, releasedBuild, WORKING_TREE } from "./builds.ts";
import { type Cluster, createCluster, type Node, type Pod, TIMEOUT_MS } from "./cluster.ts";
import { expectKept, fieldsOf, typesOnly } from "./compare.ts";
import { annotationsOf, crdsOf, readText, schemaFields } from "./manifests.ts";
import { exportObjects, KINDS, readServed, readStored, storedFor } from "./stored.ts";
import { BACKENDS } from "./stores.ts";
import { startTraffic } from "./traffic.ts";
import { startWorkload, type Workload } from "./workload.ts";

const RELEASE = await releasedBuild();
/** Keys of JSON output whose words may change. */
const PROSE = ["message", "notes", "remedy"];
/** Long enough for a daemon that has become ready to finish its first writes. */
const SETTLE_MS = 20_000;

describe.each(Object.entries(BACKENDS))("on %s", (store, startBackend) => {
  const scope = suiteScope();
  let cluster: Cluster;
  let workload: Workload;
  let traffic: Awaited<ReturnType<typeof startTraffic>>;
  let visitors: Pod[];
  /** What the cluster held and gave while it ran the release alone. */
  const released = {} as { stored; served; onNode };

  const stored = () => readStored(cluster, RELEASE, workload.nodes);
  const served = async () => ({
    controller: await readServed([cluster.askController]),
    agent: await readServed(workload.nodes.map(({ ask }) => ask)),
  });

  async function answerOf(asking: ReturnType<Cluster["podwire"]>) {
    const { exitCode, stdout, stderr } = await asking;
    if (!stdout) throw new Error(`exit code ${exitCode}: ${stderr}`);
    return { exitCode, output: JSON.parse(stdout) };
  }

  const expectHealthy = (build: Build) =>
    eventually(async () => {
      const { exitCode, output } = await answerOf(cluster.podwire(build, "status -o json"));
      expect([output.problems, exitCode]).toEqual([[], 0]);
    }, TIMEOUT_MS);

  const diagnose = (node: Node) =>
    eventually(async () => {
      const diagnosis = await answerOf(node.podwire(node.build, "doctor -o json"));
      expect(diagnosis, node.name).toMatchObject({ output: { findings: [], unchecked: [] }, exitCode: 0 });
      return typesOnly(diagnosis, PROSE);
    }, TIMEOUT_MS);

  /** What a node's own build prints for the commands and calls that act on it. */
  async function actOn(node: Node) {
    const vm = await Namespace.create(scope, "vm");
    const attach = await answerOf(node.podwire(node.build, `attach lan --netns=${vm.name} --tap -o json`));
    expect(await node.podwire(node.build, `detach lan --netns=${vm.name}`)).toMatchObject({ exitCode: 0 });
    return { doctor: await diagnose(node), fields: fieldsOf({ attach, add: visitors[0].result }) };
  }

  /** Asks both builds the same questions, at the same time. */
  async function expectSameAnswers(): Promise<void> {
    const { a, b, web } = workload;
    const questions: [Pick<Node, "podwire">, string][] = [
      [cluster, "status"],
      [cluster, "status --map"],
      [cluster, "get blocks"],
      [cluster, "explain shop/web-a shop/web-b --port 7007"],
      [cluster, "explain default/plain-a shop/web-c --port 7007"],
      [cluster, "whois 10.249.0.10"],
      [a, "whois shop/web-a"],
      [b, `whois ${web[1].addresses[0].replace(/\d+$/, "0/24")} --history`],
    ];
    for (const [where, line] of questions) {
      const ask = async (build: Build) => ({ [line]: await answerOf(where.podwire(build, `${line} -o json`)) });
      // An agent's report can come between the two answers.
      await eventually(async () => {
        const [before, now] = typesOnly(await Promise.all([ask(RELEASE), ask(WORKING_TREE)]), PROSE);
        expectKept(before, now);
      }, SETTLE_MS);
    }
  }

  /** What must hold after every step. Each part reports on its own, and names the step. */
  async function expectWorking(step: string): Promise<void> {
    const { a, b, c, d, web } = workload;
    const report = (error: Error) => expect.soft(false, `after ${step}: ${error.message}`).toBe(true);
    await workload.churn().then((pods) => (visitors = pods), report);
    await eventually(async () => expectKept(released.stored, await stored()), SETTLE_MS).catch(report);
    const devices = [deviceTo(a, web[1].addresses[0]), deviceTo(b, web[0].addresses[1])];
    devices.push(deviceTo(c, web[0].addresses[0]), deviceTo(d, web[0].addresses[0]));
    expect.soft(await Promise.all(devices), `after ${step}`).toEqual(["eth0", "eth0", "pw-vxlan", "pw-vxlan"]);
    expect.soft(await traffic.faults(), `after ${step}`).toEqual([]);
  }

  beforeAll(async () => {
    cluster = await createCluster(scope, await startBackend(scope));
    workload = await startWorkload(cluster, RELEASE);
    traffic = await startTraffic(scope, workload.paths, workload.denied);
    await expectHealthy(RELEASE);
    released.stored = await eventually(async () => {
      const now = await stored();
      // A request, a release or a retry that is under way would be gone from a later reading.
      expect(JSON.stringify(now)).not.toMatch(/"(want|released)":\[[^\]]|"problem"|"NotReady"/);
      const phases = new Set(Object.values(now.addressblocks).map(({ spec }) => spec.phase));
      expect([...phases]).toEqual(expect.arrayContaining(["Active", "Recalled", "Quarantined", "Parked"]));
      expectKept(now, await stored());
      return now;
    }, TIMEOUT_MS);
  });

  beforeEach(({ onTestFailed }) => onTestFailed(() => console.error(cluster.warnings().slice(-30).join("\n"))));

  /** The release runs a workload that stores every field of its CRDs and uses every annotation. */
  async function runRelease() {
    await expectWorking("starting the release");
    released.onNode = await actOn(workload.a);
    released.served = await served();

    const unused = Object.entries(crdsOf(RELEASE)).flatMap(([kind, { versions }]) => {
      const present = Object.values(released.stored[kind]).flatMap((object) => fieldsOf(object));
      const paths = schemaFields(versions[0].schema.openAPIV3Schema).map(([path]) => path);
      return paths.filter((path) => !present.some((field) => field.startsWith(path))).map((path) => `${kind} ${path}`);
    });
    const used = JSON.stringify(released.stored) + readText(WORKING_TREE, "test/kube/upgrade/workload.ts");
    expect([...unused, ...annotationsOf(RELEASE).filter((key) => !used.includes(`"${key}"`))]).toEqual([]);
  }

  /** The new commands read all that the release stored. */
  async function readWithNewCommands() {
    await expectSameAnswers();
    // `apply` refuses a field that podwire would not read.
    const items = (await Promise.all(KINDS.slice(0, 3).map((kind) => exportObjects(cluster, RELEASE, kind)))).flat();
    const input = JSON.stringify({ apiVersion: "v1", kind: "List", items });
    await run([WORKING_TREE.executable, "apply", "-f", "-", `--store=dir:${scope.tempDir()}/store`], { input });
  }

  // Both workloads roll at once, so an agent can be first.
  const isAgentFirst = store === "etcd";

  /** The manifests are upgraded, and either node a or the controller. */
  async function upgradeManifestsAndFirstDaemon() {
    await cluster.backend.install(WORKING_TREE);
    await (isAgentFirst ? workload.a.runAgent(WORKING_TREE) : cluster.runController(WORKING_TREE));
    await expectWorking("upgrading the first daemon");
  }

  /** The other of the two is upgraded. */
  async function upgradeSecondDaemon() {
    await (isAgentFirst ? cluster.runController(WORKING_TREE) : workload.a.runAgent(WORKING_TREE));
    await expectWorking("upgrading the second daemon");
  }

  /** A new node joins, and an old agent restarts. */
  async function joinNewNode() {
    const { nodes, b, web } = workload;
    const joined = await cluster.addNode(await cluster.backend.addHost("e"), WORKING_TREE);
    nodes.push(joined);
    await b.runAgent(RELEASE);
    await expectWorking("joining a node");
    // The old agent routes directly to any node of its subnet, and a path is the same both ways.
    expect(await deviceTo(joined, web[1].addresses[0])).toBe(await deviceTo(b, visitors.at(-1).addresses[0]));
    await Promise.all([expectHealthy(RELEASE), expectHealthy(WORKING_TREE), ...[b, joined].map(diagnose)]);
  }

  async function upgradeNode(name: string) {
    await workload[name].runAgent(WORKING_TREE);
    await expectWorking(`upgrading node ${name}`);
  }
  const upgradeNodeC = () => upgradeNode("c");
  const upgradeNodeB = () => upgradeNode("b");
  const upgradeNodeD = () => upgradeNode("d");

  /** What the working tree stores anew has every field that the release stored. */
  async function expectFieldsStillStored() {
    const claimOf = ({ addressblocks }, pod: string) =>
      Object.values(addressblocks).filter(({ spec }) => spec.claim?.pod === pod);
    await workload.unpark();
    await eventually(async () => {
      const now = await stored();
      expectKept(fieldsOf(storedFor(released.stored, "b")), fieldsOf(storedFor(now, "e")));
      expectKept(fieldsOf(claimOf(released.stored, "db-0")), fieldsOf(claimOf(now, "db-1")));
    }, SETTLE_MS);
  }

  /** Every route, metric and field of JSON output is still served. */
  async function expectOutputStillServed() {
    await eventually(async () => expectKept(released.served, await served()), SETTLE_MS);
    expectKept(released.onNode, await actOn(workload.a));
    await expectSameAnswers();
    await expectHealthy(WORKING_TREE);
  }

  /** No packet was lost. */
  async function expectNoPacketLost({ annotate }) {
    expect(await traffic.faults()).toEqual([]);
    await annotate(`${traffic.datagramsSent()} datagrams on ${workload.paths.length} paths`);
  }

  /** A pod of the release is deleted, and cleanup removes all that either build made. */
  async function cleanUp() {
    const { c, web } = workload;
    await web[2].delete();
    await c.agent().stop();
    const command = [WORKING_TREE.executable, "cleanup", ...c.dirFlags];
    await c.namespace.run(command);
    const listings = [
      "ip link",
      "ip -4 rule",
      "ip -6 rule",
      "ip -4 route show table all",
      "ip -6 route show table all",
    ];
    const left = await c.namespace.run(["sh", "-ec", [...listings, "nft list tables"].join(";")]);
    expect(left.split("\n").filter((line) => /\bpw|podwire(?!-test)|proto 112|lookup \d/.test(line))).toEqual([]);
    expect([c.stateDir, c.conflist].filter(existsSync)).toEqual([]);
    // The release turned it on, and noted what it had found.
    expect(c.namespace.sysctl("ipv4/ip_forward")).toBe("0");
  }

  story("the release is upgraded daemon by daemon under traffic, and then removed", [
    runRelease,
    readWithNewCommands,
    upgradeManifestsAndFirstDaemon,
    upgradeSecondDaemon,
    joinNewNode,
    upgradeNodeC,
    upgradeNodeB,
    upgradeNodeD,
    expectFieldsStillStored,
    expectOutputStillServed,
    expectNoPacketLost,
    cleanUp,
  ]);
});
