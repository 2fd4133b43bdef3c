// An encrypted cluster, and all that can go wrong in it. Each test leaves a and b as it found them.
import { readFileSync, statSync } from "node:fs";
import { setTimeout as pause } from "node:timers/promises";
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { Prefix } from "@podwire/shared/ip";
import { beforeAll, beforeEach, expect, test } from "vitest";
import { blockName } from "../../../controller/api/block.ts";
import { BLOCKS, NODES } from "../../../controller/api/index.ts";
import { bindUdp } from "../../../controller/cli/demo/sockets.ts";
import { podwire as onNode, podwireJson } from "../../lab/cli/operator.ts";
import { type Lab, startLab } from "../../lab/cluster/lab.ts";
import { remove } from "../../lab/policy/objects.ts";
import {
  ECHO_PORT,
  eventually,
  listenUdp,
  Namespace,
  probe,
  sendUdp,
  startFlow,
  suiteScope,
  testScope,
} from "../../support/index.ts";
import { filterFrames } from "../../support/switch.ts";
import {
  ASK,
  addNetwork,
  addService,
  annotate,
  becomesRequired,
  ENCRYPT,
  type Member,
  PAYLOAD,
  PORT,
  pathsBetween,
  podsTalk,
  populate,
  reportOf,
  sendAlong,
  statusOf,
  watchWire,
  wg,
} from "./encryption.ts";

/** Addresses of the pools that no node has. */
const UNKNOWN = ["10.244.200.7", "fd00:10:244:c8::7"];
const scope = suiteScope();
let lab: Lab;
let a: Member;
let b: Member;
let seen: () => string[];

beforeAll(async () => {
  lab = await startLab(scope, { agent: [ENCRYPT, "--block-grace=3s"] });
  await addNetwork(lab, "bridged");
  [a, b] = await Promise.all(["a", "b"].map(async (name) => populate(await lab.startNode(name), { network: true })));
  await becomesRequired(lab, [a, b]);
  await addService(scope, a, b);
  seen = await watchWire(scope, lab, [a, b], UNKNOWN);
});

beforeEach(async () => {
  await podsTalk(a, b);
  await eventually(() => probe(a.pod, "tcp", b.extra[0], { size: 20_000 }));
  seen();
});

const problems = async () => (await statusOf(lab)).problems;
const keyOf = async (node: Member) => (await reportOf(lab, node)).encryption.key;
const drops = async (chain: string) =>
  /packets (\d+)/.exec(await a.namespace.run(["nft", `list chain inet podwire ${chain}`]))[1];

test("nothing leaves for an address that no peer has, and an error does not quote a pod's packet", async () => {
  await sendAlong([a.pod, a.namespace].map((sender) => ["", sender, UNKNOWN, ECHO_PORT]));
  // b's kernel refuses these itself: one has no listener, and the other's address no pod.
  await sendAlong([["", a.pod, b.addresses, 9]]);
  const gone = await b.addPod("gone");
  await gone.ip("link set eth0 down");
  testScope().defer(gone.del);
  await sendAlong([["", a.namespace, gone.addresses, 9]]);
  await pause(5000);
  expect(seen()).toEqual([]);
});

test("nothing is accepted in clear, from a pod's address or from a node's", async () => {
  const heard = listenUdp(a.pod, 7100, testScope());
  const before = await drops("came-in-clear");
  const routes = (verb: string) => a.pod.addresses.map((to, v) => `route ${verb} ${to} via ${a.addresses[v]}`);
  await lab.router.ip(...routes("add"));
  testScope().defer(() => lab.router.ip(...routes("delete")));
  for (const source of [b.pod.addresses, b.addresses]) {
    const forger = await Namespace.create(testScope(), "forger");
    await lab.router.ip(
      `link add forger up type veth peer name eth0 netns ${forger.name}`,
      "address add fe80::1/64 dev forger nodad",
    );
    await forger.ip(
      "link set eth0 up",
      "address add fe80::2/64 dev eth0 nodad",
      ...source.map((address) => `address add ${address} dev eth0${address.includes(":") ? " nodad" : ""}`),
      "route add 0.0.0.0/0 via inet6 fe80::1 dev eth0",
      "route add ::/0 via fe80::1 dev eth0",
    );
    for (const address of a.pod.addresses) {
      const count = await drops("came-in-clear");
      await eventually(async () => {
        await sendUdp(forger, address, 7100, "forged");
        return (await drops("came-in-clear")) !== count;
      });
    }
    await lab.router.ip("link delete forger");
  }
  await sendUdp(b.pod, a.pod.addresses[0], 7100, "real");
  await eventually(() => expect(heard).toEqual([`${b.pod.addresses[0]} real`]));
  expect(await drops("came-in-clear")).not.toBe(before);
});

test("with the agent down traffic stays encrypted, with the device gone too it stops, and the agent restores it", async () => {
  const key = await wg(a, "public-key");
  await a.agent().stop();
  await podsTalk(a, b);
  await a.namespace.ip("link delete pw-wg");
  await sendAlong(pathsBetween(a, b));
  await expect(probe(a.pod, "tcp", b.pod.addresses[0], ASK)).rejects.toThrow();
  await a.startAgent();
  await podsTalk(a, b);
  expect(await wg(a, "public-key")).toBe(key);

  await a.namespace.ip("link delete pw-wg");
  await sendAlong(pathsBetween(a, b));
  await podsTalk(b, a);
  expect(seen()).toEqual([]);
});

test("restarting the agent, and a peer's block that comes and goes, lose no packet", async () => {
  const flows = await Promise.all(
    [...b.pod.addresses, b.extra[0]].map((to) => startFlow(a.pod, to, { intervalMs: 100 })),
  );
  await a.agent().stop("SIGKILL");
  await a.startAgent();
  const cidr = "10.244.77.0/24";
  const metadata = { name: blockName(Prefix.parse(cidr)) };
  await lab.store.create(BLOCKS, { metadata, spec: { cidr, node: "b", pinned: true } });
  await eventually(async () => expect(await wg(a, "allowed-ips")).toContain(cidr));
  await eventually(async () => {
    const block = await lab.store.get(BLOCKS, metadata);
    await lab.store.replace(BLOCKS, { ...block, spec: { ...block.spec, pinned: undefined } });
  });
  await eventually(async () => expect(await wg(a, "allowed-ips")).not.toContain(cidr), 60_000);
  expect(await wg(a, "peers")).toBe(await keyOf(b));
  for (const flow of flows) expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
});

test("a key is replaced on request and on a schedule, and the private one is only in its file", async () => {
  const secrets = [await wg(b, "private-key")];
  async function rotates(): Promise<void> {
    const swaps = () => b.agent().log().split("key of pw-wg").length;
    const before = swaps();
    await eventually(() => swaps() > before, 60_000);
    await podsTalk(a, b);
    secrets.push(await wg(b, "private-key"));
    expect(secrets.at(-1)).not.toBe(secrets.at(-2));
  }
  const flow = await startFlow(a.pod, b.pod.addresses[0], { intervalMs: 50 });
  await Promise.all([rotates(), annotate(lab, b, { [ANNOTATION.rotateKey]: String(Date.now()) })]);
  const { lost, broken } = await flow.stop();
  console.log(`a rotation lost ${lost} datagrams, and the longest pause was ${Math.round(flow.longestPauseMs())} ms`);
  expect(broken).toBe(0);
  expect(await wg(a, "peers")).toBe(await wg(b, "public-key"));

  const first = b.agent();
  await first.stop();
  await Promise.all([b.startAgent("--key-rotation=30s"), rotates()]);
  const file = `${b.stateDir}/wireguard.json`;
  expect(statSync(file).mode & 0o777).toBe(0o600);
  const report = await onNode(b, "report", "--file", `${b.stateDir}/../report.tar.gz`);
  expect(report.exitCode, report.stderr).toBe(0);
  const texts = [
    first.log(),
    b.agent().log(),
    (await b.ask("/metrics")).body,
    await b.namespace.run([
      "sh",
      "-c",
      `zcat ${b.stateDir}/../report.tar.gz; find ${lab.storeSpec.slice(4)} -type f | xargs cat`,
    ]),
  ].join();
  // The kernel clears and sets bits at both ends of a key.
  for (const secret of secrets) expect(texts).not.toContain(secret.slice(4, 36));
  expect(readFileSync(file, "utf8")).toContain((await wg(b, "private-key")).slice(4, 36));
  await b.agent().stop();
  await b.startAgent();
  expect(seen()).toEqual([]);
});

test("a node whose port is taken is named and cut off; once deleted, it can no longer send", async () => {
  const node = await lab.addNode("c");
  const squatter = bindUdp(node.namespace.path, 4, PORT);
  node.launchAgent();
  const message = expect.stringContaining(`another program has UDP port ${PORT}`);
  await eventually(
    async () => expect(await problems()).toContainEqual({ kind: "Node", name: "c", reason: "CannotEncrypt", message }),
    60_000,
  );
  expect((await node.ask("/readyz")).status).toBe(503);
  await eventually(async () =>
    expect((await statusOf(lab)).encryption.blocked).toEqual([
      ["a", "c"],
      ["b", "c"],
    ]),
  );
  const theirs = (await reportOf(lab, node)).blocks.map(({ cidr }) => String(Prefix.parse(cidr).first.add(5)));
  await eventually(() =>
    a.namespace.run(["sh", "-c", `ip route show table 112 | grep 'blackhole ${node.addresses[0]}'`]),
  );
  const seenOfC = await watchWire(testScope(), lab, [a], theirs);
  await sendAlong([
    ["", a.pod, [...theirs, ...node.addresses], 9],
    ["", a.namespace, theirs, 9],
    ["", node.namespace, a.pod.addresses, 9],
  ]);
  expect(seenOfC()).toEqual([]);

  squatter.close();
  await node.ready();
  const c = await populate(node);
  await podsTalk(c, a);

  await c.agent().stop();
  const heard = listenUdp(a.pod, 7101, testScope());
  await eventually(() => remove(lab.store, NODES, undefined, "c"));
  await eventually(async () => expect(await wg(a, "peers")).toBe(await keyOf(b)));
  await sendUdp(c.pod, a.pod.addresses[0], 7101, "deleted");
  await sendUdp(b.pod, a.pod.addresses[0], 7101, PAYLOAD);
  await pause(2000);
  expect(heard).toEqual([`${b.pod.addresses[0]} ${PAYLOAD}`]);

  expect((await onNode(c, "cleanup")).stdout).toMatch(/pw-wg[\s\S]*wireguard\.json/);
  expect(await c.namespace.run(["sh", "-c", "ip link; ip route; ip -6 route; nft list ruleset"])).not.toMatch(
    /pw-wg|blackhole|podwire /,
  );
});

test("what is set by hand is undone, and a new port that is taken is named and left to its owner", async () => {
  await a.namespace.run(["sh", "-c", `wg genpsk | wg set pw-wg peer ${await keyOf(b)} preshared-key /dev/stdin`]);
  await eventually(async () => expect(await wg(a, "preshared-keys")).toMatch(/\(none\)$/), 60_000);

  await a.namespace.run(["sh", "-c", "ip link add wg0 up type wireguard && wg set wg0 listen-port 51820"]);
  testScope().defer(async () => {
    await a.namespace.ip("link delete wg0");
    await a.agent().stop();
    await a.startAgent();
  });
  await a.agent().stop();
  a.launchAgent("--wireguard-port=51820");
  await eventually(async () => (await reportOf(lab, a)).encryption.key === undefined, 60_000);
  expect(await a.ask("/readyz")).toMatchObject({
    status: 503,
    body: expect.stringContaining("another program has UDP port 51820"),
  });
  expect(await a.namespace.run(["nft", "list ruleset"])).not.toContain("51820");
  await sendAlong(pathsBetween(a, b));
  expect(seen()).toEqual([]);
});

test("a closed port shows in status, doctor and a metric, and clears", async () => {
  const closed = await filterFrames(testScope(), lab.router, [`udp dport ${PORT} drop`]);
  await a.namespace.ip("link delete pw-wg");
  const message = expect.stringMatching(/handshakes get no answer, so pods' packets are lost.*UDP port 28792/);
  await eventually(
    async () => expect(await problems()).toContainEqual(expect.objectContaining({ reason: "NoHandshake", message })),
    60_000,
  );
  expect(await a.metric('podwire_wireguard_peers{handshake="failing"}')).toBe(1);
  expect((await podwireJson(a, "doctor")).findings).toContainEqual(
    expect.objectContaining({ check: "encryption", problem: expect.stringContaining("with b, ") }),
  );
  await closed.lift();
  await eventually(async () => expect(await problems()).toEqual([]), 60_000);
  expect(await a.metric('podwire_wireguard_peers{handshake="current"}')).toBe(1);
  expect(seen()).toEqual([]);
});
