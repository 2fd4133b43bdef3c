// Encryption where a node's place in the network is out of the ordinary, and among many peers.
import { rmSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { expect, test } from "vitest";
import { reaches, startLab } from "../../lab/cluster/lab.ts";
import { captureSwitch, packetIn, seenIn } from "../../support/capture.ts";
import { addTable, eventually, Namespace, probe, run, testScope, veth } from "../../support/index.ts";
import {
  ASK,
  addNetwork,
  addService,
  annotate,
  becomesRequired,
  ENCRYPT,
  type Member,
  PORT,
  pathsBetween,
  podsTalk,
  populate,
  sendAlong,
  statusOf,
  watchWire,
  wg,
} from "./encryption.ts";
import { WASM_FLAGS } from "./vitest.config.ts";

async function everyPath(from: Member, to: Member): Promise<void> {
  await addService(testScope(), from, to);
  for (const [name, sender, addresses, port] of pathsBetween(from, to)) {
    for (const address of addresses) {
      await eventually(() => probe(sender, "tcp", address, { ...ASK, size: 20_000, port })).catch((cause) => {
        throw new Error(`${name} fails from ${from.name} to ${address}`, { cause });
      });
    }
  }
}

test("behind 1:1 NAT, under strict reverse-path filtering", async () => {
  const scope = testScope();
  const lab = await startLab(scope, { agent: [ENCRYPT] });
  await addNetwork(lab, "routed");
  const nodes = [await lab.addNode("a"), await lab.addNode("b", { link: 2 })];
  const [inside, outside] = [nodes[1].addresses[0], "198.51.100.2"];
  await addTable(
    scope,
    lab.router,
    `chain in { type nat hook prerouting priority dstnat; ip daddr ${outside} dnat ip to ${inside}; }
    chain out { type nat hook postrouting priority srcnat; ip saddr ${inside} snat ip to ${outside}; }
    chain closed { type filter hook forward priority 0; oifname br2 ct state new ct status ! dnat drop; }`,
  );
  for (const { namespace } of nodes) namespace.sysctl("ipv4/conf/all/rp_filter", 1);
  await nodes[1].startAgent();
  await annotate(lab, nodes[1], { [ANNOTATION.endpoint]: outside });
  await nodes[0].startAgent();
  const [a, b] = await Promise.all(nodes.map((node) => populate(node, { network: true })));
  await becomesRequired(lab, nodes);
  const seen = await watchWire(scope, lab, [a, b]);

  await everyPath(a, b);
  await everyPath(b, a);
  await reaches(a.pod, inside, a.pod.addresses[0], ASK);
  expect(await wg(a, "endpoints")).toContain(`${outside}:${PORT}`);
  expect(seen()).toEqual([]);
});

test("over IPv6, where every size passes whole", async () => {
  const scope = testScope();
  const lab = await startLab(scope, { agent: [ENCRYPT] });
  await addNetwork(lab, "routed");
  const nodes = [await lab.addNode("a"), await lab.addNode("b", { link: 2 })];
  await Promise.all(nodes.map((node) => node.startAgent(`--node-ip=${node.addresses[1]}`)));
  const [a, b] = await Promise.all(
    nodes.map((node) => populate({ ...node, addresses: node.addresses.slice(1) }, { network: true })),
  );
  await becomesRequired(lab, nodes);
  const capture = await captureSwitch(scope, lab.router);

  await everyPath(a, b);
  for (const address of [...b.pod.addresses, ...b.extra]) {
    for (let size = 1280; size <= 1440; size++) await probe(a.pod, "udp", address, { size });
  }
  const frames = capture();
  const packets = frames.flatMap((frame) => packetIn(frame) ?? []);
  expect(
    seenIn(
      frames,
      [a, b].flatMap(({ pod, extra }) => [...pod.addresses, ...extra]),
      [PORT],
    ),
  ).toEqual([]);
  expect(packets.filter(({ isFragment }) => isFragment)).toEqual([]);
  expect(packets.reduce((most, { bytes }) => Math.max(most, bytes), 0)).toBe(1500);
  expect(await wg(a, "endpoints")).toContain(`[${b.addresses[0]}]:${PORT}`);
});

test("a kernel with no WireGuard is named, and its node sends nothing in clear until it has it", async () => {
  const scope = testScope();
  const lab = await startLab(scope);
  const [a, b] = await Promise.all(["a", "b"].map(async (name) => populate(await lab.startNode(name))));
  await podsTalk(a, b);
  const conf = "/etc/modprobe.d/no-wireguard.conf";
  scope.defer(() => rmSync(conf, { force: true }));
  writeFileSync(conf, "install wireguard /bin/false\nalias rtnl-link-wireguard off\n");
  await eventually(() => run(["modprobe", "--remove", "wireguard"]));

  await a.agent().stop();
  a.launchAgent(ENCRYPT);
  const message = expect.stringContaining("the kernel has no wireguard links");
  await eventually(
    async () =>
      expect((await statusOf(lab)).problems).toContainEqual({
        kind: "Node",
        name: "a",
        reason: "CannotEncrypt",
        message,
      }),
    60_000,
  );
  expect((await a.ask("/readyz")).status).toBe(503);
  const seen = await watchWire(scope, lab, [a, b]);
  await addService(scope, a, b);
  await sendAlong(pathsBetween(a, b));
  expect(seen()).toEqual([]);

  rmSync(conf);
  await a.ready();
  await podsTalk(a, b);
});

test("one more peer costs as many netlink messages among 1,000 as among 10", async () => {
  async function messagesAmong(peers: number): Promise<number> {
    const [host, other] = [await Namespace.create(testScope(), "host"), await Namespace.create(testScope(), "other")];
    await veth(
      { namespace: host, name: "eth0", addresses: ["192.0.2.11/24", "2001:db8::11/64"] },
      { namespace: other, name: "eth0" },
    );
    await host.ip("link add monitor up type nlmon");
    const worker = fileURLToPath(new URL("one-more-peer.ts", import.meta.url));
    const count = await host.run([process.execPath, ...WASM_FLAGS, worker, String(peers), testScope().tempDir()], {
      timeoutMs: 600_000,
    });
    expect((await host.run(["wg", "show", "pw-wg", "peers"])).split("\n")).toHaveLength(peers + 1);
    return Number(count);
  }
  const few = await messagesAmong(10);
  console.log(`netlink messages for one more peer: ${few}`);
  expect(few).toBeGreaterThan(0);
  expect(await messagesAmong(1000)).toBe(few);
});
