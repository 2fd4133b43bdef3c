import { once } from "node:events";
import { VNI } from "@podwire/shared/contracts/marks";
import { Address } from "@podwire/shared/ip";
import { beforeAll, describe, expect, test } from "vitest";
import { tunnelMac } from "../../../controller/agent/transport/vxlan-link.ts";
import { connectTcp } from "../../../controller/cli/demo/sockets.ts";
import {
  addTable,
  countArrivals,
  ECHO_PORT,
  eventually,
  listenUdp,
  type Namespace,
  nft,
  probe,
  sendUdp,
  suiteScope,
  testScope,
} from "../../support/index.ts";
import { deviceTo, reaches, startThree, type Three } from "./lab.ts";

const EXEMPT = ["192.168.9.3", "fd00:9::3"];
const scope = suiteScope();
let lab: Three;

beforeAll(async () => {
  lab = await startThree(scope, { agent: [`--no-masquerade=${EXEMPT[0]}/32,${EXEMPT[1]}/128`] });
  await lab.outside.namespace.ip(`address add ${EXEMPT[0]}/32 dev lo`, `address add ${EXEMPT[1]}/128 dev lo`);
  // Every test here runs under strict reverse-path filtering.
  for (const { namespace } of lab.nodes) namespace.sysctl("ipv4/conf/all/rp_filter", 1);
});

test("a peer on the link gets a direct route, and any other the tunnel", async () => {
  for (const family of [0, 1]) {
    const devices = lab.pods.slice(1).map(({ addresses }) => deviceTo(lab.nodes[0], addresses[family]));
    expect(await Promise.all(devices)).toEqual(["eth0", "pw-vxlan"]);
  }
});

describe.for([
  { name: "IPv4", family: 0, ip: "ip", service: "10.96.0.10" },
  { name: "IPv6", family: 1, ip: "ip6", service: "fd00:96::10" },
])("$name", ({ family, ip, service }) => {
  test("only what goes from a pod to the outside is masqueraded", async () => {
    for (const [i, from] of lab.pods.entries()) {
      const own = from.addresses[family];
      for (const protocol of ["tcp", "udp"] as const) {
        for (const to of [...lab.pods, ...lab.nodes]) await reaches(from, to.addresses[family], own, { protocol });
        await reaches(from, lab.outside.addresses[family], lab.nodes[i].addresses[family], { protocol });
      }
    }
  });

  test("with rp_filter=1, a host reaches every remote pod and is answered", async () => {
    for (const [i, { namespace, addresses }] of lab.nodes.entries()) {
      for (const pod of lab.pods.toSpliced(i, 1)) await reaches(namespace, pod.addresses[family], addresses[family]);
    }
  });

  test("an exempt range sees the pod's own address", async () => {
    const [pod, heard] = [lab.pods[0], listenUdp(lab.outside.namespace, 7100 + family)];
    await lab.router.ip(`route add ${EXEMPT[family]} via ${lab.outside.addresses[family]}`);
    await sendUdp(pod, EXEMPT[family], 7100 + family, "hello");
    await eventually(() => expect(heard).toEqual([`${pod.addresses[family]} hello`]));
  });

  test("a packet that conntrack finds invalid never leaves with a pod's address", async () => {
    const [{ namespace: node }, pod] = [lab.nodes[0], lab.pods[0]];
    const leaked = await countArrivals(testScope(), lab.router, `${ip} saddr ${pod.addresses[family]}`);
    const socket = connectTcp(pod.path, lab.outside.addresses[family], ECHO_PORT);
    await once(socket, "connect");
    const dropped = async () => (await nft(node, "list chain inet podwire invalid")).match(/packets \d+/g)?.[family];
    expect(await dropped()).toBe("packets 0");
    node.sysctl("netfilter/nf_conntrack_tcp_loose", 0);
    testScope().defer(() => node.sysctl("netfilter/nf_conntrack_tcp_loose", 1));
    await node.run(["conntrack", "-F"]);
    socket.resetAndDestroy();
    await eventually(async () => expect(await dropped()).not.toBe("packets 0"));
    expect(await leaked()).toBe(0);
  });

  test("what kube-proxy marks for masquerade crosses the tunnel in an untranslated outer packet", async () => {
    const [a, , c] = lab.nodes;
    // As kube-proxy before 1.18 did, this leaves the mark on the packet.
    const toPod = `${ip} daddr ${service} meta mark set 0x4000 dnat ${ip} to ${lab.pods[2].addresses[family]}`;
    await addTable(
      testScope(),
      a.namespace,
      `chain pre { type nat hook prerouting priority -100; ${toPod}; }
      chain out { type nat hook output priority -100; ${toPod}; }
      chain post { type nat hook postrouting priority 100; meta mark 0x4000 udp dport 4789 snat ip to 192.168.1.99
        meta mark 0x4000 masquerade fully-random; }`,
    );
    const translated = await countArrivals(testScope(), c.namespace, "ip saddr 192.168.1.99");
    const { blocks } = JSON.parse((await a.ask("/v1/ipam")).body);
    const gateway = blocks.find(({ cidr }) => cidr.includes(family ? ":" : ".")).gateway;
    for (const from of [a.namespace, lab.pods[0]]) await reaches(from, service, gateway, { protocol: "udp" });
    expect(await translated()).toBe(0);
  });

  test("a Service that leads to a distant node's own address is reached from a pod", async () => {
    const toNode = `${ip} daddr ${service} dnat ${ip} to ${lab.nodes[2].addresses[family]}`;
    await addTable(
      testScope(),
      lab.nodes[0].namespace,
      `chain pre { type nat hook prerouting priority -100; ${toNode}; }`,
    );
    await reaches(lab.pods[0], service, lab.pods[0].addresses[family]);
  });

  test("a NodePort answers every client, wherever its pod is", async () => {
    const [a, b, c] = lab.nodes;
    const toPod = (port: number, pod: number) =>
      `fib daddr type local tcp dport ${port} dnat ${ip} to ${endpoint(lab.pods[pod].addresses[family])}`;
    const endpoint = (address: string) => `${family ? `[${address}]` : address}:${ECHO_PORT}`;
    await addTable(
      testScope(),
      a.namespace,
      `chain pre { type nat hook prerouting priority -100; ${[0, 1, 2].map((pod) => toPod(30_000 + pod, pod)).join("; ")}; }
      chain post { type nat hook postrouting priority 100; ct status dnat masquerade; }`,
    );
    for (const from of [c.namespace, b.namespace, lab.outside.namespace, ...lab.pods]) {
      for (const port of [30_000, 30_001, 30_002]) await probe(from, "tcp", a.addresses[family], { port });
    }
  });

  test("a packet for a free address of a block ends at its node", async () => {
    const free = lab.pods[0].addresses[family].replace(/\w+$/, "99");
    await expect(probe(lab.nodes[0].namespace, "udp", free)).rejects.toThrow(/EINVAL/);
  });

  test("a pod cannot send with an address that is not its own", async () => {
    const [node, target, port] = [lab.nodes[0], lab.pods[1], 7200 + family];
    const [pod, heard] = [await node.addPod(`forger-${family}`), listenUdp(target, port)];
    // Or the kernel would do podwire's work for it.
    for (const link of ["all", pod.veth]) node.namespace.sysctl(`ipv4/conf/${link}/rp_filter`, 0);
    testScope().defer(() => node.namespace.sysctl("ipv4/conf/all/rp_filter", 1));
    const [{ gateway }] = await pod.ipJson(`-${family ? 6 : 4} route show default`);
    const others = [lab.pods[0], lab.pods[2], node, lab.nodes[2], lab.outside].map(
      ({ addresses }) => addresses[family],
    );
    for (const source of [...others, pod.addresses[family]]) {
      await pod.ip(
        `address replace ${source} dev eth0${family ? " nodad" : ""}`,
        `route replace ${target.addresses[family]} via ${gateway} src ${source}`,
      );
      await sendUdp(pod, target.addresses[family], port, "hello");
    }
    await eventually(() => expect(heard).toEqual([`${pod.addresses[family]} hello`]));
  });
});

test("1,000 flows between nodes leave no conntrack entry for the tunnel's port", async () => {
  const [from, to] = [lab.pods[0], lab.pods[2].addresses[0]];
  for (const { namespace } of lab.nodes) await namespace.run(["conntrack", "-F"]);
  for (let localPort = 20_000; localPort < 21_000; localPort++) await probe(from, "udp", to, { localPort });
  for (const { namespace } of [lab.nodes[0], lab.nodes[2]]) {
    const entries = await namespace.run(["conntrack", "-L", "-p", "udp"]);
    expect(entries.match(/^.* dport=7007 /gm)).toHaveLength(1000);
    expect(entries).not.toContain("port=4789 ");
  }
});

test("tunnel packets are accepted only from peers", async () => {
  const [a, b, c] = lab.nodes;
  const [source, target] = [lab.pods[2].addresses[0], lab.pods[0].addresses[0]];
  const heard = listenUdp(lab.pods[0], 7300);
  const send = (from: Namespace, text: string, address = a.addresses[0], port = 4789) =>
    sendUdp(from, address, port, tunnelPacket(a.addresses[0], source, target, 7300, text));
  const toTunnel = `ip daddr 10.96.0.11 udp dport 53 dnat ip to ${a.addresses[0]}:4789`;
  await a.namespace.ip("address add 192.168.1.200/32 dev lo");
  testScope().defer(() => a.namespace.ip("address delete 192.168.1.200/32 dev lo"));
  await lab.router.ip(`route add 192.168.1.200 via ${a.addresses[0]}`);
  testScope().defer(() => lab.router.ip("route delete 192.168.1.200"));
  for (const { namespace } of [a, c]) {
    await addTable(testScope(), namespace, `chain pre { type nat hook prerouting priority -100; ${toTunnel}; }`);
  }

  await send(lab.outside.namespace, "from outside");
  await send(b.namespace, "from a peer that has a direct route");
  await send(lab.pods[0], "from a pod of the node");
  await send(lab.pods[2], "from a pod of a peer");
  await send(lab.pods[2], "from a pod that is masqueraded as a peer", "192.168.1.200");
  for (const pod of [lab.pods[0], lab.pods[2]]) await send(pod, "through a Service", "10.96.0.11", 53);
  for (const group of ["255.255.255.255", "224.0.0.1"]) await send(lab.pods[0], `from a pod to ${group}`, group);
  for (const group of ["192.168.1.255", "224.0.0.1"]) await send(b.namespace, `from the link to ${group}`, group);
  await send(c.namespace, "from a peer");
  await eventually(() => expect(heard).toEqual([`${source} from a peer`]));
});

/** What follows the outer UDP header, when a node's tunnel carries an IPv4 datagram. */
function tunnelPacket(node: string, source: string, destination: string, port: number, text: string): Buffer {
  const words = (...values: number[]) => values.flatMap((value) => [value >> 8, value & 0xff]);
  const ends = [source, destination].flatMap((address) => [...Address.parse(address).toBytes()]);
  const header = (checksum: number) => [...words(0x4500, 28 + text.length, 0, 0, 0x4011, checksum), ...ends];
  const sum = header(0).reduce((total, byte, i) => total + (i % 2 ? byte : byte << 8), 0);
  const ethernet = [...tunnelMac(Address.parse(node)).toBytes(), ...words(0x0200, 0, 1, 0x0800)];
  const udp = [...words(port, port, 8 + text.length, 0), ...Buffer.from(text)];
  return Buffer.from([
    ...words(0x0800, 0),
    0,
    ...words(VNI),
    0,
    ...ethernet,
    ...header(0xffff - (sum % 0xffff)),
    ...udp,
  ]);
}
