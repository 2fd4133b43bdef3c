import { expect, test } from "vitest";
import { attached } from "../../kube/fastpath/site.ts";
import { startLab } from "../../lab/cluster/lab.ts";
import { eventually, startFlow, testScope } from "../../support/index.ts";
import {
  addService,
  becomesRequired,
  ENCRYPT,
  pathsBetween,
  podsTalk,
  populate,
  SERVICE,
  sendAlong,
  watchWire,
} from "./encryption.ts";

test("flows that were cached in clear leave the wire once the cluster encrypts, and stay off it", async () => {
  const scope = testScope();
  const lab = await startLab(scope, { agent: ["--fast-path=true"] });
  const members = await Promise.all(["a", "b"].map(async (name) => populate(await lab.startNode(name))));
  const [a, b] = members;
  await addService(scope, a, b);
  await podsTalk(a, b);
  for (const node of members) await attached(node, "eth0", node.pod.veth);
  const seen = await watchWire(scope, lab, members);
  const flows = await Promise.all(
    [b.pod.addresses[0], SERVICE[1]].map((to) => startFlow(a.pod, to, { intervalMs: 100 })),
  );
  async function flowsGoOn(): Promise<void> {
    const before = flows.map(({ received }) => received());
    await eventually(() => flows.every(({ received }, i) => received() > before[i] + 30));
  }
  await flowsGoOn();
  expect(await a.metric("podwire_fast_path_hits_total")).toBeGreaterThan(0);
  expect(seen()).toEqual(expect.arrayContaining(b.pod.addresses));

  for (const node of members) {
    await node.agent().stop();
    await node.startAgent(ENCRYPT);
  }
  await becomesRequired(lab, members);
  seen();
  await flowsGoOn();
  expect(seen()).toEqual([]);

  await a.agent().stop();
  await a.namespace.ip("link delete pw-wg");
  await sendAlong(pathsBetween(a, b));
  for (const flow of flows) await flow.stop();
  expect(seen()).toEqual([]);
});
