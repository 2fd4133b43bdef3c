import { expect, test } from "vitest";
import { startLab } from "../../lab/cluster/lab.ts";
import { addressesOn, expectTraffic } from "../../lab/networks/inspect.ts";
import { networkObject } from "../../lab/networks/lab.ts";
import { readManual } from "../../lab/networks/manual.ts";
import { agentHost } from "../../support/agent.ts";
import { echoServer, eventually, PODWIRE, testScope } from "../../support/index.ts";
import { tools } from "../harness/tools.ts";
import { startEtcd } from "./members.ts";

await tools("kubernetes");

test("nodes that join as etcd loses its leader are all served, from blocks that no other holds", async () => {
  const scope = testScope();
  // The lab lends its links. Its own controller and store play no part.
  const lab = await startLab(scope);
  await lab.controller.stop();
  const etcd = await startEtcd(scope, 3, { namespace: lab.router, host: "192.168.1.1" });
  const manual = readManual(scope, "standalone.md");
  const env = {
    PODWIRE_CONFIG: `${manual.cwd}/podwire.yaml`,
    PODWIRE_STORE: etcd.store,
    PODWIRE_ETCD_CA: etcd.options.etcdCa,
    PODWIRE_ETCD_CERT: etcd.options.etcdCert,
    PODWIRE_ETCD_KEY: etcd.options.etcdKey,
  };
  const podwire = (line: string, input?: string) => lab.router.attempt([PODWIRE, ...line.split(" ")], { env, input });
  const get = async (kind: string) => JSON.parse((await podwire(`get ${kind} -o json`)).stdout).items;
  const nodes = [];
  for (let index = 0; index < 6; index++) {
    const { name, namespace, addresses } = await lab.addNode(`n${index}`, { link: 1 + (index % 2) });
    nodes.push(agentHost(scope, { name, namespace, addresses }, [], env));
  }
  for (let count = 0; count < 2; count++) lab.router.start([PODWIRE, "controller"], { env });
  await eventually(async () => (await get("pools")).length === 1, 60_000);

  const leader = await etcd.leader();
  for (const node of nodes.slice(0, 4)) node.launchAgent();
  const registered = { key: btoa("/podwire/v1/nodes/"), range_end: btoa("/podwire/v1/nodes0") };
  await eventually(async () => (await leader.ask("kv/range", registered)).kvs !== undefined, 60_000);
  await leader.kill();
  for (const node of nodes.slice(4)) node.launchAgent();
  await Promise.all(nodes.map((node) => node.ready()));

  const reports = await Promise.all(nodes.map(async (node) => JSON.parse((await node.ask("/v1/ipam")).body)));
  const held = reports.flatMap(({ node, blocks }) => blocks.map(({ cidr }) => `${cidr} ${node}`));
  expect(new Set(held.map((line) => line.split(" ")[0])).size).toBe(nodes.length);
  expect((await get("blocks")).map(({ spec }) => `${spec.cidr} ${spec.node}`).sort()).toEqual(held.sort());
  const pods = await Promise.all(nodes.map((node) => node.addPod(`pod-${node.name}`)));
  for (const pod of pods) await echoServer(pod);
  for (const [index, pod] of pods.entries()) await expectTraffic(pod, pod.addresses, pods.at(index - 1).addresses);

  // With the member still away: a Network, and the manual's commands.
  await podwire(
    "apply -f -",
    JSON.stringify(networkObject("lan", { type: "bridged", pool: { ipv4: "10.81.0.0/24" } })),
  );
  for (const [index, { namespace, stateDir }] of nodes.slice(0, 2).entries()) {
    await eventually(() =>
      namespace.run([PODWIRE, "attach", "lan", `--netns=${pods[index].name}`, `--state-dir=${stateDir}`]),
    );
  }
  await expectTraffic(pods[0], await addressesOn(pods[0], "net1"), await addressesOn(pods[1], "net1"));
  await manual.replay(lab.router, env);

  // With no member at all, a pod still starts and is reached.
  for (const member of etcd.members) await member.kill();
  expect(await podwire("get nodes")).toMatchObject({
    exitCode: 3,
    stderr: expect.stringContaining("etcd at https://"),
  });
  const late = await nodes[0].addPod("late");
  await expectTraffic(late, late.addresses, pods[1].addresses);
});
