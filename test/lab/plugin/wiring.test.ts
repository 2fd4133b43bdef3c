import { readFileSync } from "node:fs";
import { Address } from "@podwire/shared/ip";
import { addAddress, loneAddress } from "@podwire/shared/netlink/address";
import { getLink } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { expect, test } from "vitest";
import { settleAddresses } from "../../../cni/wiring/settle.ts";
import { within } from "../../../controller/cli/demo/sockets.ts";
import { echoServer, eventually, Namespace, probe, testScope, veth } from "../../support/index.ts";
import { advertise } from "./advertise.ts";
import { NOTHING, startNode, V4, V6 } from "./node.ts";
import { secondsToSend } from "./transfer.ts";

test("in a chain, the earlier result is kept and the new addresses point at the new interface", async () => {
  const prevResult = {
    cniVersion: "1.1.0",
    interfaces: [{ name: "vf0", pciID: "0000:00:01.0" }],
    ips: [{ address: "192.0.2.9/24", interface: 0 }],
    routes: [{ dst: "198.51.100.0/24", table: 7 }],
    dns: { nameservers: ["192.0.2.53"] },
  };
  const node = await startNode({ subnets: [V4] });
  const pod = await node.addPod({ config: { prevResult } });
  expect(pod.result).toMatchObject({
    interfaces: [...prevResult.interfaces, { name: pod.link }, { name: "eth0" }],
    ips: [...prevResult.ips, { address: "10.244.1.2/32", interface: 2 }],
    routes: [...prevResult.routes, { dst: "0.0.0.0/0" }],
    dns: prevResult.dns,
  });
  await node.must("CHECK", pod, { config: { prevResult: pod.result } });
});

test.each([
  ["another network", { name: "second", subnets: ["10.9.0.0/24", "fd00:9::/64"] }],
  ["the same network", {}],
])("a second interface on %s serves its subnets, and goes without harm to the first", async (_, config) => {
  const node = await startNode();
  const [pod, first, second] = [await node.addPod(), await node.addPod(), await node.addPod({ config })];
  const extra = { ifname: "net1", config };
  const { ips, routes } = await node.must("ADD", pod, extra);
  expect(routes.map(({ dst }) => dst)).toEqual(config.subnets ?? [V4, V6]);
  await Promise.all([echoServer(first), echoServer(second)]);
  for (const i of [0, 1]) expect(await probe(pod, "tcp", second.addresses[i])).toBe(ips[i].address.split("/")[0]);
  await node.must("CHECK", pod, extra);
  await node.must("DEL", pod, extra);
  await node.must("CHECK", pod);
  for (const i of [0, 1]) expect(await probe(pod, "tcp", first.addresses[i])).toBe(pod.addresses[i]);
});

test("the first IPv6 datagram after ADD is answered, to and from each of 30 pods", async () => {
  const node = await startNode({ subnets: [V6] });
  const peer = await node.addPod();
  await echoServer(peer);
  // With a wait for duplicate detection, or a lost solicitation, nothing would be answered for a minute.
  const slow = (namespace) => namespace.sysctl("ipv6/conf/default/dad_transmits", 60);
  slow(node.host);
  for (let round = 0; round < 30; round++) {
    const pod = await node.newPod();
    slow(pod);
    await echoServer(pod);
    const address = (await node.must("ADD", pod)).ips[0].address.split("/")[0];
    if (round % 2) expect(await probe(pod, "udp", peer.addresses[0])).toBe(address);
    else expect(await probe(peer, "udp", address)).toBe(peer.addresses[0]);
  }
});

test("an IPv6 address that has settled has its local route, which the kernel adds late", async () => {
  const [pod, host] = [await Namespace.create(testScope()), await Namespace.create(testScope())];
  await veth({ namespace: pod, name: "eth0" }, { namespace: host, name: "eth0" });
  const lateOnes = (netlink) =>
    Array.from({ length: 200 }, (_, n) => Address.parse(`fd00::${n + 1}`)).filter((address) => {
      netlink.run(addAddress(loneAddress(getLink(netlink, "eth0").index, address)));
      settleAddresses(netlink, [address]);
      const routes = readFileSync("/proc/thread-self/net/ipv6_route", "utf8");
      return !routes.includes(Buffer.from(address.toBytes()).toString("hex"));
    });
  expect(within(pod.path, () => withNetlink(lateOnes))).toEqual([]);
});

test("IPv6 works where new links start with it turned off", async () => {
  const node = await startNode({ subnets: [V6] });
  const pod = await node.newPod();
  for (const namespace of [node.host, pod]) namespace.sysctl("ipv6/conf/default/disable_ipv6", 1);
  await node.must("ADD", pod);
  await echoServer(pod);
  expect(await probe(node.host, "tcp", "fd00:10:244:1::2")).toBe("fd00:10:244:1::1");
});

test("the host keeps an advertised default route when ADD turns forwarding on", async () => {
  const node = await startNode();
  const router = await Namespace.create(node.scope, "router");
  await veth({ namespace: node.host, name: "uplink" }, { namespace: router, name: "lan" });
  const defaults = () => node.host.ipJson("-6 route show default");
  await advertise(router, "lan");
  await eventually(async () => (await defaults()).length === 1);
  const pod = await node.addPod();
  expect(node.host.sysctl("ipv6/conf/all/forwarding")).toBe("1");
  expect(await defaults()).toMatchObject([{ dev: "uplink", gateway: "fe80::1", protocol: "ra" }]);

  // It still listens to its router, and not to a pod.
  await node.host.ip("route del ::/0 via fe80::1 dev uplink");
  await advertise(pod, "eth0");
  await advertise(router, "lan");
  await eventually(async () => expect(await defaults()).toMatchObject([{ dev: "uplink" }]));
});

test.each([
  ["to", { IngressRate: 1e7, IngressBurst: 4294967295, EgressRate: 0, EgressBurst: 0 }],
  ["from", { egressRate: 1e7, egressBurst: 34359738359 }],
])("5 MB %s a pod takes about 4 s at 10 Mbit/s, despite the placeholder burst", async (direction, bandwidth) => {
  const node = await startNode();
  const [limited, peer] = [await node.addPod({ config: { runtimeConfig: { bandwidth } } }), await node.addPod()];
  const [sender, receiver] = direction === "to" ? [peer, limited] : [limited, peer];
  const seconds = await secondsToSend(sender, receiver, receiver.addresses[0], 5e6);
  expect(seconds).toBeGreaterThan(3.8);
  expect(seconds).toBeLessThan(6);
  expect(await secondsToSend(receiver, sender, sender.addresses[1], 5e6)).toBeLessThan(seconds / 2);
  await Promise.all([node.must("DEL", limited), node.must("DEL", peer)]);
  expect(await node.holdings()).toEqual(NOTHING);
});

test("a pod with an egress limit sends packets of its whole MTU, and its shaper has no address", async () => {
  const node = await startNode({ mtu: 9000, runtimeConfig: { bandwidth: { egressRate: 1e7 } } });
  const pod = await node.addPod();
  for (const { gateway } of pod.result.ips) await pod.run(["ping", "-c", "1", "-M", "do", "-s", "8950", gateway]);
  expect(await node.host.ipJson(`address show ${pod.link}b`)).toMatchObject([{ addr_info: [] }]);
});

test.each([1e3, 4e10, 1e15])("a limit of %d bit/s still passes a packet", async (rate) => {
  const node = await startNode({ runtimeConfig: { bandwidth: { ingressRate: rate, egressRate: rate } } });
  const pod = await node.addPod();
  await echoServer(pod);
  expect(await probe(node.host, "udp", pod.addresses[0], { size: 1000 })).toBe("10.244.1.1");
  expect(JSON.parse(await node.host.run(["tc", "-json", "qdisc", "show", "dev", pod.link]))[0]).toMatchObject({
    kind: "tbf",
    options: { rate: rate / 8 },
  });
});
