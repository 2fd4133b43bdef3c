import { expect, test } from "vitest";
import { echoServer, eventually, Namespace, probe, testScope } from "../../support/index.ts";
import { addEchoPod, allReach, startLab } from "../cluster/lab.ts";
import { settingsInAlias, startGuest } from "../networks/guest.ts";
import { addressesOn, expectTraffic } from "../networks/inspect.ts";
import { startNetworkLab } from "../networks/lab.ts";
import { harden, setSysctls } from "./hardened.ts";
import { addressesOf, type Node, startNode } from "./node.ts";

const hostWide = (host: Namespace) => host.run(["sysctl", "-a", "-r", "^net.ipv[46].conf.(all|default).[^s]"]);

async function addPod(node: Node, prepare: (pod: Namespace) => void) {
  const pod = await node.newPod();
  prepare(pod);
  const result = await node.must("ADD", pod);
  await echoServer(pod);
  return Object.assign(pod, { addresses: addressesOf(result), link: result.interfaces[0].name });
}

const ipv4 = (owner: string, values: object) => (namespace: Namespace) =>
  setSysctls(namespace, [owner], { ipv4: values });
const ipv6 = (values: object) => (namespace: Namespace) => setSysctls(namespace, ["default"], { ipv6: values });

test.each([
  ["all.arp_ignore=2", ipv4("all", { arp_ignore: 2 })],
  ["default.arp_ignore=8", ipv4("default", { arp_ignore: 8 })],
  ["default.forwarding=0", ipv4("default", { forwarding: 0 })],
  ["default.addr_gen_mode=1", ipv6({ addr_gen_mode: 1 })],
  ["default.dad_transmits=60", ipv6({ dad_transmits: 60 })],
  ["every hardened setting", harden],
])("pods talk under %s, and no host-wide value changes", async (_, prepare) => {
  const node = await startNode();
  for (const path of ["ipv4/ip_forward", "ipv6/conf/all/forwarding"]) node.host.sysctl(path, 1);
  prepare(node.host);
  const before = await hostWide(node.host);
  const [a, b] = [await addPod(node, prepare), await addPod(node, prepare)];
  await expectTraffic(a, a.addresses, b.addresses);
  // Neighbour entries expire, and a chained plugin that changes the pod's MAC removes even the permanent ones.
  await a.ip("link set eth0 address 02:00:00:00:00:07");
  await node.host.ip(`neighbour flush dev ${a.link}`, `neighbour flush dev ${b.link}`);
  await expectTraffic(a, a.addresses, b.addresses);
  await expectTraffic(node.host, ["10.244.1.1", "fd00:10:244:1::1"], b.addresses);
  expect(await hostWide(node.host)).toBe(before);
});

test("both interfaces of a hardened pod work, and its other links stay hardened", async () => {
  const node = await startNode();
  const [pod, peer] = [await node.newPod(), await addPod(node, harden)];
  await pod.ip("link add other type veth peer name far");
  setSysctls(pod, ["all"], { ipv4: { arp_ignore: 8, arp_filter: 1, rp_filter: 1 } });
  await echoServer(pod);
  const [first, second] = [await node.must("ADD", pod), await node.must("ADD", pod, { ifname: "net1" })];
  for (const result of [first, second]) await probe(peer, "tcp", addressesOf(result)[0]);
  for (const owner of ["other", "default"]) {
    expect(["arp_ignore", "arp_filter"].map((name) => pod.sysctl(`ipv4/conf/${owner}/${name}`))).toEqual(["8", "1"]);
  }
});

test("the agent undoes what a pattern of systemd-sysctl does to a new veth", async () => {
  const node = await (await startLab(testScope())).startNode("a");
  const [a, b] = [await addEchoPod(node, "a"), await addEchoPod(node, "b")];
  await node.agent().stop();
  setSysctls(node.namespace, [a.veth], { ipv4: { forwarding: 0 }, ipv6: { disable_ipv6: 1 } });
  await expect(probe(a, "tcp", b.addresses[0], { timeoutMs: 300 })).rejects.toThrow();
  await node.startAgent();
  await allReach([a, b]);
});

test("pods and TAPs talk over each type of Network between hardened nodes", async () => {
  const lab = await startNetworkLab(testScope());
  for (const { namespace } of [lab.a, lab.b]) harden(namespace);
  async function join(node, networks: string) {
    const pod = await Namespace.create(lab.scope, "pod");
    harden(pod);
    setSysctls(pod, ["all"], { ipv4: { forwarding: 1, proxy_arp: 1, proxy_arp_pvlan: 1 } });
    const options = { annotations: { "podwire.io/networks": networks } };
    await eventually(async () => expect(await node.call("ADD", pod, pod.name, options)).toMatchObject({ exitCode: 0 }));
    await echoServer(pod);
    return Object.assign(pod, { extra: await addressesOn(pod, "net1") });
  }
  for (const [index, type] of ["routed", "bridged", "wire"].entries()) {
    await lab.create(type, { type, pool: { ipv4: `10.8${index}.0.0/22`, ipv6: `fd00:8${index}::/64` } });
    const [near, far] = await Promise.all([join(lab.a, type), join(lab.b, type)]);
    await expectTraffic(near, near.extra, far.extra);
    if (type === "wire") continue;
    const holder = await join(lab.a, `${type}@tap0:tap`);
    const [link] = await holder.ipJson("link show tap0");
    const guest = await startGuest(lab.scope, { path: holder.path, name: "tap0" }, settingsInAlias(link));
    await expectTraffic(guest, guest.extra, far.extra);
    if (type !== "bridged") continue;
    // No member answers ARP in the place of another.
    near.sysctl("ipv4/neigh/net1/proxy_delay", 0);
    await expect(probe(guest, "udp", "10.81.3.250", { timeoutMs: 300 })).rejects.toThrow();
    expect((await guest.ipJson("neighbour show 10.81.3.250"))[0].lladdr).toBeUndefined();
  }
});
