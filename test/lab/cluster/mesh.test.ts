import { readFileSync, renameSync, rmSync, statSync, watch, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { NODES } from "../../../controller/api/index.ts";
import { eventually, testScope } from "../../support/index.ts";
import { podwireJson } from "../cli/operator.ts";
import { startLab } from "./lab.ts";

const MESH = { name: "istio-cni", type: "istio-cni" };

test("a mesh that watches the conflist stays chained through pods, a new MTU and a restart, with no fight", async () => {
  const lab = await startLab(testScope());
  const node = await lab.startNode("a");
  const read = () => JSON.parse(readFileSync(node.conflist, "utf8"));
  const findings = async () => (await podwireJson(node, "doctor")).findings;

  // As Linkerd's installer does, it answers each version of the file that is not its own with a write.
  const unmeshed: boolean[] = [];
  let written: string;
  function chain() {
    if (readFileSync(node.conflist, "utf8") === written) return;
    const { plugins, ...network } = read();
    const others = plugins.filter(({ type }) => type !== MESH.type);
    unmeshed.push(others.length === plugins.length);
    written = JSON.stringify({ plugins: [...others, MESH], ...network });
    writeFileSync(`${node.conflist}.mesh`, written);
    renameSync(`${node.conflist}.mesh`, node.conflist);
  }
  writeFileSync(`${node.binDir}/${MESH.type}`, "");
  const watcher = watch(node.confDir, chain);
  testScope().defer(() => watcher.close());
  chain();

  await lab.store.patch(NODES, { name: "a" }, { annotations: { "podwire.io/mtu": "1300" } });
  await eventually(() => JSON.parse(written).plugins[0].mtu === 1300, 40_000);
  const settled = statSync(node.conflist).mtimeMs;
  for (const name of ["one", "two", "three"]) await node.addPod(name);
  await node.agent().stop();
  await node.startAgent();
  expect(statSync(node.conflist).mtimeMs).toBe(settled);
  expect(unmeshed.slice(1)).not.toContain(true);
  expect(read().plugins).toMatchObject([{ type: "podwire" }, MESH]);
  expect(await findings()).toEqual([]);

  rmSync(`${node.binDir}/${MESH.type}`);
  expect(await findings()).toMatchObject([{ check: "cni-config", problem: expect.stringMatching(/chains istio-cni/) }]);
});
