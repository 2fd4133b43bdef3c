// Over the kinds of uplink that servers have. This machine's kernel may lack VLANs and WireGuard, so the far end of
// each is in a namespace of the guest, the rack, which has the card that leads to the cluster.
import { beforeAll, expect, test } from "vitest";
import { suiteScope, testScope } from "../support/index.ts";
import { patiently, SLOW_MS } from "./harness/patience.ts";
import { serverRoot } from "./harness/roots.ts";
import { expectRoute, expectTraffic, reaches, type Site, startSite } from "./harness/site.ts";
import { GATEWAYS, WORKER, WORKER_ADDRESSES } from "./harness/worker.ts";

const root = await serverRoot("bookworm");
const scope = suiteScope();
let site: Site;

beforeAll(async () => {
  site = await startSite(scope, root);
  await expectTraffic(site);
});

/** Runs `script` with eth0 down, gives the worker's addresses to `link`, and undoes that when the test ends. */
async function moveTo(link: string, script: string, undo: string): Promise<void> {
  testScope().defer(async () => {
    await site.worker.run(`${undo}; ifup eth0`);
    await expectRoute(site, "eth0");
  });
  await site.worker.run(`
    ifdown eth0
    ${script}
    ip link set ${link} up
    ip address add ${WORKER_ADDRESSES[0]}/24 dev ${link}
    ip address add ${WORKER_ADDRESSES[1]}/64 dev ${link} nodad
    ${GATEWAYS.map((gateway) => `ip route add default via ${gateway}`).join("\n")}`);
}

test("over a bond, which loses its active card", async () => {
  const { worker } = site;
  const bond = `
    ip link add bond0 type bond mode active-backup miimon 100
    for card in eth0 eth1; do ip link set $card master bond0; done`;
  await moveTo("bond0", bond, "ip link delete bond0");
  await expectRoute(site, "bond0");
  await expectTraffic(site);

  await worker.run("ip link set $(cat /sys/class/net/bond0/bonding/active_slave) down");

  await expectTraffic(site);
  expect(await worker.doctor()).toEqual([]);
});

test("over a VLAN", async () => {
  const { worker } = site;
  const vlan = `
    ip netns add rack
    ip link set eth1 netns rack
    ip link add trunk up type veth peer name port netns rack
    ip link add trunk.100 link trunk type vlan id 100
    ip -n rack link add switch up type bridge mcast_snooping 0
    ip -n rack link set port up
    ip -n rack link add port.100 link port up master switch type vlan id 100
    ip -n rack link set eth1 up master switch`;
  await moveTo("trunk.100", vlan, "ip link delete trunk; ip -n rack link set eth1 netns 1; ip netns delete rack");

  await expectRoute(site, "trunk.100");
  await expectTraffic(site);
  expect(await worker.doctor()).toEqual([]);
});

test("over a WireGuard link, which an annotation chooses, with an MTU that fits it", async () => {
  const { cluster, node, worker, near } = site;
  const [rack, inside] = ["192.0.2.102", "198.51.100.2"];
  const annotate = (change: string) => cluster.kubectl(["annotate", "node", WORKER, change]);
  testScope().defer(async () => {
    await annotate("podwire.io/node-ip-");
    await worker.run("ip link delete wg0; ip -n rack link set eth1 netns 1; ip netns delete rack");
    await node.namespace.ip(`route delete ${inside}`);
    await expectRoute(site, "eth0");
  });
  await node.namespace.ip(`route add ${inside} via ${rack}`);
  await worker.run(`
    cd "$(mktemp -d)"
    for end in worker rack; do wg genkey | tee $end | wg pubkey >$end.pub; done
    ip netns add rack
    ip link set eth1 netns rack
    ip netns exec rack sh -ec "
      sysctl -q net.ipv4.ip_forward=1
      ip link set eth1 up
      ip address add ${rack}/24 dev eth1
      ip link add wg0 up type wireguard
      wg set wg0 listen-port 51820 private-key rack peer $(cat worker.pub) allowed-ips ${inside}
      ip route add ${inside} dev wg0"
    ip link add wg0 up type wireguard
    wg set wg0 private-key worker peer "$(cat rack.pub)" endpoint ${rack}:51820 allowed-ips ${node.addresses[0]} \\
      persistent-keepalive 5
    ip address add ${inside} dev wg0
    ip route add ${node.addresses[0]} dev wg0`);

  await annotate(`podwire.io/node-ip=${inside}`);

  await expectRoute(site, /^pw/);
  await patiently(async () => (await worker.run("cat /etc/cni/net.d/*.conflist")).includes('"mtu": 1370'));
  const later = await site.startFar("later");
  testScope().defer(() => cluster.kubectl(["delete", "pod", "later"], { timeoutMs: SLOW_MS }));
  const sent = async () => Number(await worker.run("cat /sys/class/net/wg0/statistics/tx_bytes"));
  const before = await sent();
  await reaches(near, later.addresses, { as: near });
  expect((await sent()) - before).toBeGreaterThan(40_000);
  await reaches(later, near.addresses, { as: later });
  // The pods from before keep their larger MTU, and doctor names them.
  await reaches(near, site.far.addresses, { as: near });
  expect(await worker.doctor()).toEqual([
    { check: "mtu", problem: expect.stringMatching(/now 1370.*default\/far/), remedy: "restart those pods" },
  ]);
});
