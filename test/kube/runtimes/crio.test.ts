import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { reaches, startLab } from "../../lab/cluster/lab.ts";
import { echoServer, eventually, testScope } from "../../support/index.ts";
import { crioOn, installMultus } from "./ocicni.ts";

/** What CRI-O sends as a burst, whatever the rate. */
const BURST = (2 ** 32 - 1) * 8 - 1;

async function startNode() {
  const node = await (await startLab(testScope())).startNode("a");
  const store = () => `${node.stateDir}/v1/podwire/${readdirSync(`${node.stateDir}/v1/podwire`)[0]}`;
  const holders = () => readdirSync(store()).flatMap((file) => /^(pw\w+)@/.exec(file)?.[1] ?? []);
  const config = () => JSON.parse(readFileSync(node.conflist, "utf8"));
  return { node, store, holders, config, crio: crioOn(node) };
}

test("a pod passes the CHECK that follows ADD, with its bandwidth and its annotations", async () => {
  const { node, crio, holders } = await startNode();
  const bandwidth = { ingressRate: 1e7, ingressBurst: BURST, egressRate: 2e7, egressBurst: BURST };
  const [web, client] = [await crio.start({ name: "web", bandwidth }), await crio.start({ name: "client" })];
  expect(web.result.cniVersion).toBe("1.1.0");
  await echoServer(web);
  for (const i of [0, 1]) await reaches(client, web.addresses[i], client.addresses[i]);
  const queues = JSON.parse(await node.namespace.run(["tc", "-json", "qdisc"])).filter(({ kind }) => kind === "tbf");
  expect(queues.map(({ options }) => options.rate * 8)).toEqual([1e7, 2e7]);

  const annotations = { "podwire.io/pool": "absent" };
  await expect(crio.start({ name: "lost", annotations })).rejects.toThrow('pool "absent" does not exist');
  await web.ip("link set eth0 down");
  await expect(crio.check(web)).rejects.toThrow("eth0 is down");
  for (const pod of [web, client]) await crio.stop(pod);
  expect(holders()).toEqual([]);
});

test("STATUS fails after a reboot, until the agent is back", async () => {
  const { node, crio, store } = await startNode();
  await crio.status();
  await node.agent().stop();
  rmSync(store(), { recursive: true });
  await expect(crio.status()).rejects.toThrow("the agent has not told the plugin");
  await node.startAgent();
  await crio.status();
});

test("a restart frees the pods that CRI-O has lost, and keeps the others", async () => {
  const { node, crio, holders } = await startNode();
  const kept = await crio.start({ name: "kept" });
  await crio.start({ name: "lost" });
  // It is in no cache of the runtime's, so only GC itself can free it.
  await node.addPod("uncached");
  await node.agent().stop();
  await crio.gc(kept);
  expect(holders()).toEqual([kept.veth]);
  await crio.check(kept);
});

test("a restart behind Multus keeps running pods and frees the dead, before the agent has seen Multus", async () => {
  const { node, crio, holders } = await startNode();
  await node.agent().stop();
  installMultus(node);
  const [web, client, dead] = await Promise.all(["web", "client", "dead"].map((name) => crio.start({ name })));
  await dead.remove();
  await eventually(async () => expect(await node.namespace.ip("link")).not.toContain(dead.veth));
  await crio.gc(web, client);
  expect(holders().sort()).toEqual([web.veth, client.veth].sort());
  await echoServer(web);
  await reaches(client, web.addresses[0], client.addresses[0]);
});

test("a restart keeps the pods that started before Multus came, and the agent frees the dead", async () => {
  const { node, crio, holders, config } = await startNode();
  const [early, dead] = [await crio.start({ name: "early" }), await crio.start({ name: "dead" })];
  installMultus(node);
  await eventually(() => config().disableGC, 40_000);
  const late = await crio.start({ name: "late" });
  await dead.remove();
  await crio.gc(early, late);
  await echoServer(early);
  await reaches(late, early.addresses[0], late.addresses[0]);
  await eventually(() => expect(holders().sort()).toEqual([early.veth, late.veth].sort()), 40_000);
});

test("pods start with a chained plugin that knows no CNI 1.1.0", async () => {
  const { node, crio, config } = await startNode();
  const script = `#!/bin/sh
    [ "$CNI_COMMAND" != VERSION ] || echo '{"cniVersion":"1.0.0","supportedVersions":["0.4.0","1.0.0"]}'
    [ "$CNI_COMMAND" != ADD ] || node -p 'JSON.stringify(JSON.parse(fs.readFileSync(0)).prevResult)'
    echo "$CNI_COMMAND" >>"$0.calls"`;
  writeFileSync(`${node.binDir}/mesh`, script, { mode: 0o755 });
  writeFileSync(node.conflist, JSON.stringify({ ...config(), plugins: [...config().plugins, { type: "mesh" }] }));
  await eventually(crio.status, 40_000);
  for (const name of ["first", "second"]) await crio.start({ name });
  expect(readFileSync(`${node.binDir}/mesh.calls`, "utf8").match(/ADD/g)).toHaveLength(2);
});
