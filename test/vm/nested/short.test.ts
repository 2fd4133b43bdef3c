import { expect, test } from "vitest";
import { startLab } from "../../lab/cluster/lab.ts";
import { eventually, probe, testScope } from "../../support/index.ts";
import {
  ASK,
  addService,
  becomesRequired,
  ENCRYPT,
  PORT,
  pathsBetween,
  populate,
  reportOf,
  sendAlong,
  watchWire,
  wg,
} from "./encryption.ts";

test("two nodes encrypt every path, as wg shows, and send nothing in clear with no agent and no device", async () => {
  const scope = testScope();
  const lab = await startLab(scope, { agent: [ENCRYPT] });
  const [a, b] = await Promise.all(["a", "b"].map(async (name) => populate(await lab.startNode(name))));
  await becomesRequired(lab, [a, b]);
  await addService(scope, a, b);
  const seen = await watchWire(scope, lab, [a, b]);
  const paths = pathsBetween(a, b);

  for (const [, sender, addresses, port] of paths) {
    for (const address of addresses) await eventually(() => probe(sender, "tcp", address, { ...ASK, port }));
  }
  expect(seen()).toEqual([]);

  const { encryption, blocks } = await reportOf(lab, b);
  expect(await wg(b, "public-key")).toBe(encryption.key);
  expect(await wg(b, "listen-port")).toBe(String(PORT));
  expect(await wg(a, "endpoints")).toBe(`${encryption.key}\t${b.addresses[0]}:${PORT}`);
  const allowed = [...blocks.map(({ cidr }) => cidr), `${b.addresses[0]}/32`, `${b.addresses[1]}/128`];
  expect((await wg(a, "allowed-ips")).split(/\s/).sort()).toEqual([encryption.key, ...allowed].sort());

  await a.agent().stop();
  await a.namespace.ip("link delete pw-wg");
  await sendAlong(paths);
  expect(seen()).toEqual([]);

  // Only the guards stood in the way.
  await a.namespace.run(["nft", "flush chain inet podwire departing"]);
  await sendAlong(paths);
  expect(seen()).toEqual([...a.pod.addresses, "payload"]);
});
