import { rmSync } from "node:fs";
import { Prefix } from "@podwire/shared/ip";
import { beforeAll, expect, test } from "vitest";
import { blockName } from "../../../controller/api/block.ts";
import { BLOCKS } from "../../../controller/api/index.ts";
import type { AgentHost } from "../../support/agent.ts";
import {
  addTable,
  ECHO_PORT,
  eventually,
  Namespace,
  nft,
  probe,
  sendUdp,
  startFlow,
  suiteScope,
  testScope,
} from "../../support/index.ts";
import { listing } from "../../support/nftables.ts";
import { addEchoPod, allReach, KERNEL_CHANGED, logs, reaches, startThree, type Three } from "./lab.ts";

const scope = suiteScope();
let lab: Three;
let a: AgentHost;

beforeAll(async () => {
  lab = await startThree(scope);
  [a] = lab.nodes;
  await addEchoPod(a, "published", {
    runtimeConfig: { portMappings: [{ hostPort: 8080, containerPort: ECHO_PORT, protocol: "tcp" }] },
  });
  await reaches(lab.outside.namespace, a.addresses[0], lab.outside.addresses[0], { port: 8080 });
});

const lines = async (node: AgentHost, command: string) => (await node.namespace.run(command.split(" "))).split("\n");
const ownTable = () => a.namespace.run(["nft", "--stateless", "list", "table", "inet", "podwire"]);

/** All that podwire makes on a node, in a form that does not change by itself. */
async function wiring(node: AgentHost): Promise<string[]> {
  const [{ address, mtu, flags }] = await node.namespace.ipJson("link show pw-vxlan");
  const all = await Promise.all(
    [
      ...["-4", "-6"].flatMap((v) => [`ip ${v} route show table all proto 112`, `ip ${v} rule show`]),
      "ip neighbour show dev pw-vxlan nud permanent",
      "bridge fdb show dev pw-vxlan",
      "ip -brief address show dev pw-vxlan scope global",
    ].map((command) => lines(node, command)),
  );
  const sysctls = ["ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/conf/pw-vxlan/rp_filter"];
  return [`${address} ${mtu} ${flags}`, ...sysctls.map((name) => node.namespace.sysctl(name)), ...all.flat().sort()];
}

async function isRepaired(damage: () => unknown): Promise<void> {
  const before = await wiring(a);
  await damage();
  // Sooner than the agent's timer, so it is the netlink notification that is tested.
  await eventually(async () => expect(await wiring(a)).toEqual(before), 25_000);
  await allReach(lab.pods);
}

test("a ruleset that an operator saved with nft loads again as it was", async () => {
  const [saved, elsewhere] = [await ownTable(), await Namespace.create(testScope())];
  await nft(elsewhere, saved);
  expect(await elsewhere.run(["nft", "--stateless", "list", "ruleset"])).toBe(saved);
});

test("the tunnel's MAC is rewritten, and peers still reach the node", async () => {
  await isRepaired(() => a.namespace.ip("link set pw-vxlan address 02:00:00:00:00:99"));
});

test.for([
  ["the tunnel is deleted", "link delete pw-vxlan"],
  ["the tunnel is set down, with another MTU", "link set pw-vxlan down mtu 1200"],
  ["the tunnel's addresses are flushed", "address flush dev pw-vxlan"],
  ["the tunnel's neighbours are flushed", "neighbour flush dev pw-vxlan nud permanent"],
  ["podwire's routes are flushed", "route flush table all proto 112"],
  ["the routing rule is deleted", "rule delete priority 30000"],
  ["a route of podwire's is left over", "route add blackhole 10.244.200.0/24 proto 112"],
])("%s", ([, command]) => isRepaired(() => a.namespace.ip(command)));

test("a veth's routes and addresses are flushed, and it is set down", async () => {
  const { veth } = lab.pods[0];
  await isRepaired(() =>
    a.namespace.ip(`route flush dev ${veth}`, `address flush dev ${veth}`, `link set ${veth} down`),
  );
});

test("sysctl --system turns forwarding off and strict filtering on", async () => {
  await isRepaired(() => {
    for (const name of ["ipv4/ip_forward", "ipv6/conf/all/forwarding"]) a.namespace.sysctl(name, 0);
    a.namespace.sysctl("ipv4/conf/pw-vxlan/rp_filter", 1);
  });
});

test("the NIC is bounced", async () => {
  await isRepaired(() =>
    a.namespace.ip(
      "link set eth0 down",
      "link set eth0 up",
      `address add ${a.addresses[1]}/64 dev eth0 nodad`,
      "route add default via 192.168.1.1",
      "route add default via fd00:1::1",
    ),
  );
});

test("the NIC is recreated", async () => {
  await isRepaired(async () => {
    await a.namespace.ip("link delete eth0");
    await eventually(async () => (await a.ask("/readyz")).status === 503);
    await lab.replug(a);
    // The new link has a new MAC.
    for (const neighbour of [lab.router, lab.nodes[1].namespace]) await neighbour.ip("neighbour flush all");
  });
});

test.for([
  "flush ruleset",
  "flush table inet podwire",
  "flush set inet podwire masqueraded4",
  "insert rule inet podwire forward drop",
  "add table inet podwire { flags dormant; }",
])("after nft %s, every rule returns", async (command) => {
  const before = await listing(a.namespace);
  await nft(a.namespace, command);
  await eventually(async () => expect(await listing(a.namespace)).toEqual(before), 40_000);
  await reaches(lab.pods[0], lab.outside.addresses[0], a.addresses[0]);
  await reaches(lab.outside.namespace, a.addresses[0], lab.outside.addresses[0], { port: 8080 });
  await allReach(lab.pods);
});

test("a flow that began while the rules were gone is masqueraded once they are back", async () => {
  const [pod, scope] = [lab.pods[0], testScope()];
  // With the host's own firewall in place, the kernel goes on tracking connections.
  await addTable(scope, a.namespace, "chain post { type nat hook postrouting priority 100; ct mark 1 masquerade; }");
  await a.agent().stop();
  await nft(a.namespace, "delete table inet podwire");
  for (const address of lab.outside.addresses) await sendUdp(pod, address, ECHO_PORT, "x", 5000);
  await a.startAgent();
  for (const [family, address] of lab.outside.addresses.entries()) {
    expect(await probe(pod, "udp", address, { localPort: 5000 })).toBe(a.addresses[family]);
  }
});

test("agents restart under load, and no packet is lost and no connection broken", async () => {
  const targets = [lab.pods[1], lab.pods[2], lab.nodes[2], lab.outside].flatMap(({ addresses }) => addresses);
  const flows = await Promise.all(targets.map((address) => startFlow(lab.pods[0], address)));
  for (const signal of ["SIGTERM", "SIGKILL"] as const) {
    await Promise.all(
      lab.nodes.map((node) =>
        node
          .agent()
          .stop(signal)
          .then(() => node.startAgent()),
      ),
    );
  }
  for (const outcome of await Promise.all(flows.map((flow) => flow.stop()))) {
    expect(outcome).toMatchObject({ lost: 0, broken: 0 });
    expect(outcome.sent).toBeGreaterThan(10);
  }
  for (const node of lab.nodes) expect(node.agent().log()).not.toContain(KERNEL_CHANGED);
});

test("a path MTU that the kernel has learnt is not taken for a route of podwire's", async () => {
  const [{ mtu }] = await lab.nodes[1].namespace.ipJson(`link show ${lab.pods[1].veth}`);
  testScope().defer(async () => {
    await lab.nodes[1].namespace.ip(`link set ${lab.pods[1].veth} mtu ${mtu}`);
    for (const family of ["-4", "-6"]) await a.namespace.run(["ip", family, "route", "flush", "cache"]);
  });
  await lab.nodes[1].namespace.ip(`link set ${lab.pods[1].veth} mtu 1300`);
  for (const address of lab.pods[1].addresses) await sendUdp(a.namespace, address, 9, "x".repeat(1400));
  await eventually(async () =>
    expect(await lines(a, "ip -6 route show cache")).toContainEqual(expect.stringMatching(/mtu 1300/)),
  );
  await a.agent().stop();
  await a.startAgent();
  expect(a.agent().log()).not.toContain(KERNEL_CHANGED);
});

/**
 * Makes a block of a node that has no agent, and stops the controller until the test ends. Gives ways to move that
 * node, and to remove the block.
 */
async function strayPeer(cidr: string, address: string) {
  const metadata = { name: blockName(Prefix.parse(cidr)) };
  const spec = (at: string) => ({
    cidr,
    node: "gone",
    phase: "Active",
    peer: { addresses: [`${at}/24`], mode: "auto" },
  });
  await lab.controller.stop();
  testScope().defer(() => {
    lab.controller = lab.startController();
  });
  let block = await lab.store.create(BLOCKS, { metadata, spec: spec(address) });
  return {
    async move(to: string) {
      block = await lab.store.replace(BLOCKS, { ...block, spec: spec(to) });
    },
    remove: () => lab.store.delete(BLOCKS, metadata, block.metadata.resourceVersion as string),
  };
}

test("a stale Node goes, and the node that has taken over its address loses no packet", async () => {
  const stale = await strayPeer("10.244.99.0/24", lab.nodes[2].addresses[0]);
  const isRouted = async () => (await a.namespace.ipJson("route show 10.244.99.0/24")).length > 0;
  await eventually(isRouted);
  const flow = await startFlow(lab.pods[0], lab.pods[2].addresses[0]);
  await stale.remove();
  await eventually(async () => !(await isRouted()));
  const received = flow.received();
  await eventually(() => flow.received() > received + 10);
  expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
});

test("routes, rules, links and tables of others are left alone, even one that is in the way", async () => {
  await a.namespace.ip(
    "link add flannel.1 type vxlan id 1 dstport 8472",
    "link add pwr0 up type bridge",
    "route add 10.244.98.0/24 via 192.168.1.1",
    "route add 10.244.97.0/24 dev pwr0 proto bird",
    "route add 203.0.113.0/24 dev pwr0 table 112",
    "rule add priority 30000 fwmark 7 table 7",
  );
  testScope().defer(() =>
    a.namespace.ip(
      "link delete flannel.1",
      "link delete pwr0",
      "route delete 10.244.98.0/24 via 192.168.1.1",
      "rule delete priority 30000 fwmark 7 table 7",
    ),
  );
  const table = await addTable(testScope(), a.namespace, "chain other { counter; }");
  const foreign = async () => [
    await a.namespace.ip(
      "route show 10.244.98.0/24",
      "route show dev pwr0 table all proto boot",
      "route show proto bird",
    ),
    await a.namespace.ip("rule show table 7", "link show flannel.1"),
    await nft(a.namespace, `list table inet ${table}`),
  ];
  const before = await foreign();
  const peer = await strayPeer("10.244.98.0/24", "192.168.1.98");
  await logs(a, /KernelRefused.*10\.244\.98\.0\/24.*another program made one like it/);
  await peer.move("192.168.2.98");
  await eventually(async () => (await lines(a, "bridge fdb show dev pw-vxlan")).join().includes("192.168.2.98"));
  await peer.remove();
  await eventually(async () => (await a.metric("podwire_kernel_refusals")) === 0);
  expect(await foreign()).toEqual(before);
});

test("a node reboots, and its peers reach its new pods with no change of their own", async () => {
  const c = lab.nodes[2];
  const before = await wiring(a);
  await c.agent().stop("SIGKILL");
  await c.namespace.ip(`link delete ${lab.pods[2].veth}`, "link delete pw-vxlan", "route flush table all proto 112");
  await nft(c.namespace, "flush ruleset");
  for (const directory of [c.stateDir, c.confDir]) rmSync(directory, { recursive: true });
  await c.startAgent();
  // The new pod takes the place of the one that the reboot ended.
  lab.pods[2] = await addEchoPod(c, "after-reboot");
  await allReach([lab.pods[0], lab.pods[2]]);
  expect(await wiring(a)).toEqual(before);
});
