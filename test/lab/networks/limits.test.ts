// The stated limits of Networks, with the controller, the agents and the plugin under caps.
import { mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { storedNetworks } from "@podwire/cni/networks";
import { Prefix } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { blockName } from "../../../controller/api/block.ts";
import { BLOCKS, NETWORKS } from "../../../controller/api/index.ts";
import { poolName } from "../../../controller/api/network-number.ts";
import { fileOf, folderOf } from "../../../controller/store/directory/files.ts";
import { listAll } from "../../../controller/store/list.ts";
import type { AgentHost } from "../../support/agent.ts";
import { cap, capped } from "../../support/caps.ts";
import { echoServer, eventually, Namespace, PODWIRE, testScope } from "../../support/index.ts";
import { startLab } from "../cluster/lab.ts";
import { addressesOn, expectTraffic, linksIn } from "./inspect.ts";
import { networkObject } from "./lab.ts";

const CAPS = { seconds: 40, mebibytes: 1024 };
const PLUGIN_CAPS = { seconds: 5, mebibytes: 1024 };
const TIMEOUT_MS = 90_000;

const times = <T>(length: number, item: (i: number) => T) => Array.from({ length }, (_, i) => item(i));
const numbered = (i: number) =>
  networkObject(`n${i}`, { type: i % 2 ? "bridged" : "routed", pool: { ipv4: `10.${i >> 8}.${i & 255}.0/24` } });

/** A cluster with no node yet, in which these Networks are ready. */
async function startWith(networks: ReturnType<typeof networkObject>[]) {
  const scope = testScope();
  const lab = await startLab(scope);
  const podwire = (line: string, input?: string) =>
    lab.router.run(capped([PODWIRE, ...line.split(" "), `--store=${lab.storeSpec}`], CAPS), { input });
  const statusOf = async (name: string) => (await lab.store.get(NETWORKS, { name }))?.status;
  const says = (name: string, message: string) =>
    eventually(async () => expect(await statusOf(name)).toMatchObject({ conditions: [{ message }] }), TIMEOUT_MS);

  // The controller then meets them all at once. `apply` would wait for the disk after each.
  await lab.controller.stop();
  const folder = folderOf(lab.storeSpec.replace("dir:", ""), NETWORKS);
  mkdirSync(folder, { recursive: true });
  for (const network of networks) writeFileSync(fileOf(folder, network.metadata), JSON.stringify(network));
  const controller = lab.startController();
  await cap(controller, CAPS);
  for (const { metadata } of networks) await says(metadata.name, "pods can join");

  const executable = `${scope.tempDir()}/plugin`;
  writeFileSync(executable, `#!/bin/sh\nexec ${capped([`"${PODWIRE}"`], PLUGIN_CAPS).join(" ")}\n`, { mode: 0o755 });
  const joining = (names: string[]) => ({ executable, annotations: { "podwire.io/networks": names.join() } });
  return {
    ...lab,
    controller,
    podwire,
    statusOf,
    says,
    joining,
    async startNode(name: string) {
      const node = await lab.startNode(name);
      await cap(node.agent(), CAPS);
      return node;
    },
    /** A runtime tries again, should a slow agent outlast the plugin's timeout. */
    join: (node: AgentHost, pod: string, names: string[]) =>
      eventually(() => node.addPod(pod, joining(names)), TIMEOUT_MS),
  };
}

test("999 Networks are served, and one more is told that it waits for a number", { timeout: 300_000 }, async () => {
  const lab = await startWith(times(999, numbered));
  await lab.podwire("apply -f -", JSON.stringify(numbered(999)));
  await lab.says("n999", "all 999 numbers are taken; delete another Network");
  const { items } = JSON.parse(await lab.podwire("get networks -o json"));
  const ready = items.filter(({ status }) => status.conditions[0].status === "True");
  expect(ready.map(({ status }) => status.number).sort()).toEqual(times(999, (i) => 112_001 + i));

  const { number } = await lab.statusOf("n1");
  await lab.podwire("delete network n1");
  await lab.says("n999", "pods can join");
  expect(await lab.statusOf("n999")).toMatchObject({ number });

  const node = await lab.startNode("a");
  const [from, to] = [await lab.join(node, "from", ["n0", "n999"]), await lab.join(node, "to", ["n0", "n999"])];
  await echoServer(to);
  for (const link of ["net1", "net2"])
    await expectTraffic(from, await addressesOn(from, link), await addressesOn(to, link));
  expect(storedNetworks(node.stateDir).sort()).toEqual(["n0", "n999"]);
});

test("a pod joins 16 networks, which it asks for at once, and one that names 17 is refused", async () => {
  const lab = await startWith(times(17, numbered));
  const [a, b] = await Promise.all([lab.startNode("a"), lab.startNode("b")]);
  const names = times(16, (i) => `n${i}`);
  const refused = await Namespace.create(lab.scope);
  const { output } = await a.call("ADD", refused, "refused", lab.joining([...names, "n16"]));
  expect(output.msg).toMatch(/names more than 16 networks/);
  expect(await linksIn(refused)).toEqual(["lo"]);

  // With the controller held no block comes, so every network is asked for before any is joined.
  const waiting = () => readdirSync(a.stateDir, { recursive: true }).filter((file) => /\/wait-/.test(file));
  await lab.freeze(lab.controller);
  const joined = lab.join(a, "from", names);
  await eventually(() => expect(waiting()).toHaveLength(16), 30_000).finally(() =>
    process.kill(lab.controller.pid, "SIGCONT"),
  );

  const [from, to] = await Promise.all([joined, lab.join(b, "to", names)]);
  await echoServer(to);
  for (const link of times(16, (i) => `net${i + 1}`)) {
    await expectTraffic(from, await addressesOn(from, link), await addressesOn(to, link));
  }
  expect(await from.del()).toMatchObject({ exitCode: 0 });
  expect(await linksIn(from)).toEqual(["lo"]);
  expect(waiting()).toEqual([]);
});

test("4,096 addresses of other nodes get static entries, and no more", async () => {
  const lab = await startWith([
    networkObject("lan", { type: "bridged", pool: { ipv4: "10.0.0.0/16", blockSize: 24 } }),
  ]);
  const [a, b] = await Promise.all([lab.startNode("a"), lab.startNode("b")]);
  const [from, to] = [await lab.join(a, "from", ["lan"]), await lab.join(b, "to", ["lan"])];
  await echoServer(to);
  const [own, other] = [await addressesOn(from, "net1"), await addressesOn(to, "net1")];
  await expectTraffic(from, own, other);

  // Copies of b's block stand in for 4,000 more pods. Neither daemon is left to give them back.
  await Promise.all([lab.controller.stop(), b.agent().stop()]);
  const { number } = await lab.statusOf("lan");
  const { spec } = (await listAll(lab.store, BLOCKS)).find(
    ({ spec }) => spec.node === "b" && spec.pool === poolName(number),
  );
  for (const cidr of times(17, (i) => Prefix.parse(`10.0.${100 + i}.0/24`))) {
    await lab.store.create(BLOCKS, { metadata: { name: blockName(cidr) }, spec: { ...spec, cidr: String(cidr) } });
  }
  const entries = () => a.namespace.ipJson(`-4 neighbour show dev pw-br${number} nud permanent`);
  await eventually(async () => expect((await entries()).length).toBe(4096), TIMEOUT_MS);
  await expectTraffic(from, own, other);
});
