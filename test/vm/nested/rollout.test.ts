import { existsSync } from "node:fs";
import { expect, test } from "vitest";
import { podwireJson } from "../../lab/cli/operator.ts";
import { addEchoPod, deviceTo, startLab } from "../../lab/cluster/lab.ts";
import { captureSwitch, packetIn } from "../../support/capture.ts";
import { eventually, type Namespace, probe, Scope, startFlow, testScope } from "../../support/index.ts";
import { filterFrames } from "../../support/switch.ts";
import {
  ASK,
  addNetwork,
  addService,
  becomesRequired,
  ENCRYPT,
  type Member,
  PORT,
  pathsBetween,
  podwire,
  populate,
  statusOf,
  watchWire,
} from "./encryption.ts";

async function restart(node: Member, ...flags: string[]): Promise<void> {
  await node.agent().stop();
  await node.startAgent(...flags);
}

/** Sends every size around both MTUs. A pod with the larger one loses the packet from which it learns the smaller. */
async function everySize(from: Namespace, addresses: string[]): Promise<void> {
  for (const address of addresses) {
    let retries = 0;
    for (let size = 1340; size <= 1480; size++) {
      await probe(from, "udp", address, { size }).catch((cause) => {
        if (++retries > 2) throw new Error(`${size} bytes do not pass to ${address}`, { cause });
        size--;
      });
    }
    await probe(from, "tcp", address, { size: 50_000, timeoutMs: 20_000 });
  }
}

test("three nodes go from clear to encrypted and back, under traffic", async () => {
  const scope = testScope();
  const lab = await startLab(scope);
  await addNetwork(lab, "routed");
  const nodes = await Promise.all([lab.startNode("a"), lab.startNode("b"), lab.startNode("c", { link: 2 })]);
  const members = await Promise.all(nodes.map((node) => populate(node, { network: true })));
  const [a, b, c] = members;
  await addService(scope, a, b);
  await addService(scope, c, b);
  // a and b route directly, and c tunnels to both.
  const paths = [...pathsBetween(a, b), ...pathsBetween(c, b)];

  async function shownOnEachPath(): Promise<string[][]> {
    const watching = new Scope();
    const seen = await watchWire(watching, lab, members);
    const shown = [];
    for (const [name, sender, addresses, port] of paths) {
      for (const address of addresses) {
        await eventually(() => probe(sender, "tcp", address, { ...ASK, port })).catch((cause) => {
          throw new Error(`${name} fails for ${address}`, { cause });
        });
        shown.push(seen());
      }
    }
    await watching.close();
    return shown;
  }
  const inClear = await shownOnEachPath();
  expect(inClear.filter((shown) => shown.length < 2 || !shown.includes("payload"))).toEqual([]);

  const ends = [
    [a, b.pod.addresses[0]],
    [b, a.pod.addresses[1]],
    [a, c.pod.addresses[1]],
    [c, b.pod.addresses[0]],
    [a, c.extra[0]],
  ] as const;
  const flows = await Promise.all(ends.map(([from, to]) => startFlow(from.pod, to, { intervalMs: 200 })));

  // c's port is closed at first, which must cut nothing off.
  const closed = await filterFrames(
    scope,
    lab.router,
    ["daddr", "saddr"].map((side) => `ip ${side} ${c.addresses[0]} udp dport ${PORT} drop`),
  );
  for (const member of members) await restart(member, ENCRYPT);
  await eventually(async () => {
    const { encryption, problems } = await statusOf(lab);
    expect(encryption).toMatchObject({
      required: false,
      pairs: { encrypted: 1 },
      clear: [
        ["a", "c"],
        ["b", "c"],
      ],
    });
    expect(problems).toContainEqual({
      kind: "Node",
      name: "c",
      reason: "NoHandshake",
      message: expect.stringContaining(
        `still go in clear; check that both ends and their agents are up, and that UDP port ${PORT}`,
      ),
    });
  }, 60_000);
  expect([await deviceTo(a, b.pod.addresses[0]), await deviceTo(a, c.pod.addresses[0])]).toEqual(["pw-wg", "pw-vxlan"]);
  await closed.lift();
  await becomesRequired(lab, members);

  await eventually(async () => {
    const { stdout } = await podwire(lab, "status");
    expect(stdout).toContain("encryption: all pairs of nodes are encrypted (3 of 3), and clear text is refused");
    expect(stdout).toContain("nothing is wrong");
  }, 60_000);
  expect((await shownOnEachPath()).flat()).toEqual([]);
  expect(await podwireJson(c, "doctor")).toMatchObject({
    findings: [],
    unchecked: [],
    passed: expect.arrayContaining(["encryption"]),
  });

  const [newA, newC] = await Promise.all([a, c].map((node) => addEchoPod(node, "new")));
  const mtuOf = async (pod: Namespace) => (await pod.ipJson("link show eth0"))[0].mtu;
  expect([await mtuOf(a.pod), await mtuOf(newA)]).toEqual([1450, 1440]);
  const capture = await captureSwitch(scope, lab.router);
  await everySize(a.pod, [...c.pod.addresses, ...newC.addresses, ...c.extra, ...c.addresses]);
  await everySize(newA, [...newC.addresses, ...b.pod.addresses]);
  const packets = capture().flatMap((frame) => packetIn(frame) ?? []);
  expect(packets.filter(({ isFragment }) => isFragment)).toEqual([]);
  expect(packets.reduce((most, { bytes }) => Math.max(most, bytes), 0)).toBe(1500);

  // One node alone cannot turn it off.
  await restart(a);
  await eventually(async () =>
    expect((await statusOf(lab)).encryption).toMatchObject({
      required: true,
      pairs: { encrypted: 3 },
      phases: { Following: ["a"] },
    }),
  );
  for (const member of [b, c]) await restart(member);
  for (const { namespace, stateDir } of members) {
    await eventually(async () => {
      expect(await namespace.run(["sh", "-c", "ip link; ip route; ip -6 route; nft list ruleset"])).not.toMatch(
        /pw-wg|4097|encrypted/,
      );
      expect(existsSync(`${stateDir}/wireguard.json`)).toBe(false);
    }, 60_000);
  }
  expect([await deviceTo(a, b.pod.addresses[0]), await deviceTo(a, c.pod.addresses[0])]).toEqual(["eth0", "pw-vxlan"]);
  expect((await statusOf(lab)).encryption).toBeUndefined();

  const results = await Promise.all(flows.map((flow) => flow.stop()));
  console.log("on and off:", JSON.stringify(results));
  expect(results.map(({ broken }) => broken)).toEqual([0, 0, 0, 0, 0]);
  for (const { sent, lost } of results) expect(lost / sent).toBeLessThan(0.02);
});
