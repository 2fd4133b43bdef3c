// The agent dies between the two files that it writes to give a block back.
import { mkdirSync, readFileSync, rmdirSync } from "node:fs";
import { expect, test } from "vitest";
import { POOLS } from "../../../controller/api/index.ts";
import { eventually, Namespace, testScope } from "../../support/index.ts";
import { operate } from "../addresses/operator.ts";
import { ipamOf, storeOf } from "../addresses/site.ts";
import { logs, startLab } from "../cluster/lab.ts";
import { startNetworkLab } from "./lab.ts";

const bootId = readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim();

// In both, a block has one address, so a node with one pod keeps a second block, which is empty.
async function defaultNetwork() {
  const lab = await startLab(testScope(), { controller: ["--cluster-cidr=10.80.0.0/28", "--block-size=30"] });
  const node = await lab.startNode("a");
  await node.addPod("first");
  await eventually(async () => expect((await ipamOf(node)).blocks).toHaveLength(2));
  const exclude = (cidr: string) => operate(lab.store).editSpec(POOLS, "default", { exclude: [cidr] });
  return { store: lab.store, node, directory: storeOf(node), exclude, annotations: {} };
}

async function extraNetwork() {
  const lab = await startNetworkLab(testScope());
  const spec = (...exclude: string[]) => ({ type: "routed", pool: { ipv4: "10.80.0.0/28", blockSize: 30, exclude } });
  await lab.create("blue", spec());
  await lab.join(lab.a, "first", "blue");
  return {
    store: lab.store,
    node: lab.a,
    directory: `${lab.a.stateDir}/networks/v1/blue/${bootId}`,
    exclude: (cidr: string) => lab.apply("blue", spec(cidr)),
    annotations: { "podwire.io/networks": "blue" },
  };
}

test.each([
  ["the default network", "leases.json", defaultNetwork],
  ["the default network", "ledger.json", defaultNetwork],
  ["a Network", "leases.json", extraNetwork],
  ["a Network", "ledger.json", extraNetwork],
])("%s: an agent that dies before it writes %s gives back no block that a pod is in", async (_, file, start) => {
  const { store, node, directory, exclude, annotations } = await start();
  const { block } = operate(store);
  const spare = "10.80.0.4/30";
  await eventually(() => expect(readFileSync(`${directory}/ledger.json`, "utf8")).toContain(spare));
  await eventually(() => expect(readFileSync(`${directory}/leases.json`, "utf8")).toContain(spare));
  const { lease } = await block(spare);

  // A file is written by way of this name, so the write fails, and whatever comes before it is done.
  const obstacle = `${directory}/${file}.tmp`;
  mkdirSync(obstacle);
  await exclude(spare);
  await eventually(async () => (await block(spare)).phase === "Recalled");
  await logs(node, new RegExp(`${file}\\.tmp`));
  await node.agent().stop("SIGKILL");
  rmdirSync(obstacle);

  const pod = await Namespace.create(testScope(), "late");
  await node.call("ADD", pod, "late", { annotations });
  const { released } = JSON.parse(readFileSync(`${directory}/ledger.json`, "utf8"));
  const isInSpare = JSON.stringify(await pod.ipJson("address show")).includes('"10.80.0.6"');
  expect({ isInSpare, released }).not.toEqual({ isInSpare: true, released: [lease.id] });

  await node.startAgent();
  if (!isInSpare) return eventually(async () => expect(await block(spare)).toBeUndefined());
  await eventually(() => expect(readFileSync(`${directory}/leases.json`, "utf8")).not.toContain(spare));
  expect(await block(spare)).toMatchObject({ node: "a", lease });
});
