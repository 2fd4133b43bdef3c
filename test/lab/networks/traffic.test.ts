import { Address } from "@podwire/shared/ip";
import { beforeAll, describe, expect, test } from "vitest";
import { bindUdp } from "../../../controller/cli/demo/sockets.ts";
import { SETTINGS } from "../../../controller/config/table.ts";
import { echoServer, eventually, Namespace, probe, suiteScope, testScope, veth } from "../../support/index.ts";
import { sendUdp } from "../../support/traffic.ts";
import { settingsInAlias, startGuest } from "./guest.ts";
import { addressesOn, expectTraffic, linksIn } from "./inspect.ts";
import { expectIsolation } from "./isolation.ts";
import { type NetworkLab, startNetworkLab } from "./lab.ts";

const scope = suiteScope();
let lab: NetworkLab;
const pods = {};
const numbers = {};
const TYPES = ["routed", "bridged", "wire"];
const pool = (n: number) => ({ ipv4: `10.${n}.0.0/22`, ipv6: `fd00:${n}::/64` });
const VXLAN_PORT = Number(SETTINGS.vxlanPort.default);

/** A VXLAN header, and a frame between two members that holds a UDP datagram. */
function tunnelled(vni: number, from: string, to: string, port: number, text: string): Buffer {
  const [source, destination] = [from, to].map((address) => [...Address.parse(address).toBytes()]);
  const u16 = (value: number) => [value >> 8, value & 0xff];
  const ip = Buffer.of(0x45, 0, ...u16(28 + text.length), 0, 0, 0, 0, 64, 17, 0, 0, ...source, ...destination);
  let sum = 0;
  for (let at = 0; at < ip.length; at += 2) sum += ip.readUInt16BE(at);
  ip.writeUInt16BE(0xffff - (sum % 0xffff), 10);
  const vxlan = [8, 0, 0, 0, vni >> 16, ...u16(vni & 0xffff), 0];
  const ethernet = [0x0a, 0x58, ...destination, 0x0a, 0x58, ...source, 8, 0];
  return Buffer.of(
    ...vxlan,
    ...ethernet,
    ...ip,
    ...u16(port),
    ...u16(port),
    ...u16(8 + text.length),
    0,
    0,
    ...Buffer.from(text),
  );
}

beforeAll(async () => {
  lab = await startNetworkLab(scope);
  await Promise.all(
    TYPES.map(async (type, index) => {
      numbers[type] = await lab.create(type, { type, pool: pool(80 + index) });
      pods[type] = await Promise.all([lab.a, lab.b].map((node) => lab.join(node, `${type}-${node.name}`, type)));
    }),
  );
});

test("each Network has a number of its own", () => {
  expect(Object.values(numbers).sort()).toEqual([112001, 112002, 112003]);
});

test.each(TYPES)("pods on two nodes talk over a %s network, and still over the default one", async (type) => {
  const [one, other] = pods[type];
  expect(one.extra).toHaveLength(2);
  await expectTraffic(one, one.extra, other.extra);
  await expectTraffic(other, other.extra, one.extra);
  await expectTraffic(one, one.addresses, other.addresses);
});

test("no network reaches another, the default one or a node, and none is reached from them", () =>
  expectIsolation(
    TYPES.map((type) => pods[type]),
    [lab.a, lab.b],
  ));

test("a pod joins several networks, and reaches neighbours on its own node", async () => {
  const pod = await lab.join(lab.a, "several", "bridged, ROUTED@net1");
  await expectTraffic(pod, pod.extra, pods.routed[0].extra);
  await expectTraffic(pod, await addressesOn(pod, "net2"), pods.bridged[0].extra);
});

test.each(["routed", "bridged"])("a process that holds a TAP on a %s network talks to another node", async (type) => {
  const pod = await lab.join(lab.a, `tap-${type}`, `${type}@tap0:tap`);
  const [link] = await pod.ipJson("link show tap0");
  const guest = await startGuest(scope, { path: pod.path, name: "tap0" }, settingsInAlias(link));
  const far = pods[type][1];
  await expectTraffic(guest, guest.extra, far.extra);
  await expectTraffic(far, far.extra, guest.extra);
  expect((await pod.del()).exitCode).toBe(0);
  expect(await linksIn(pod)).toEqual(["lo"]);
});

describe("a routed network", () => {
  test("keeps its rules ahead of a VPN's, for pods that start while the agent is away too", async () => {
    const { namespace } = lab.a;
    const ip = (line: string) => Promise.all(["-4", "-6"].map((v) => namespace.run(["ip", v, ...line.split(" ")])));
    const priorities = async () => new Set((await ip("rule show")).join("\n").match(/\d+(?=:.* lookup 1120)/g));
    await namespace.ip(...Object.values(pool(80)).map((range) => `route add blackhole ${range} table 52`));
    await ip("rule add priority 5270 lookup 52");
    await eventually(async () => expect(await priorities()).toEqual(new Set(["5268"])));
    await lab.a.agent().stop();
    const pod = await lab.join(lab.a, "under-vpn", "routed");
    expect(await priorities()).toEqual(new Set(["5268"]));
    await expectTraffic(pod, pod.extra, pods.routed[1].extra);
    const before = (await ip("rule show")).join("").match(/lookup 1120/g).length;
    await pod.del();
    expect((await ip("rule show")).join("").match(/lookup 1120/g)).toHaveLength(before - 2);
    await ip("rule delete priority 5270 lookup 52");
    await lab.a.startAgent();
    await eventually(async () => expect(await priorities()).toEqual(new Set(["29000"])));
  });

  test("takes a route to the member that it names, from either node, with the MTU that is set", async () => {
    const router = pods.routed[1];
    await router.ip("address add 198.51.100.1/32 dev lo");
    testScope().defer(async () => {
      await router.ip("address delete 198.51.100.1/32 dev lo");
      await lab.apply("routed", { type: "routed", pool: pool(80) });
      for (const { namespace } of [lab.a, lab.b]) {
        await eventually(
          async () => !(await namespace.ip(`route show table ${numbers.routed}`)).includes("198.51.100"),
        );
      }
    });
    const routes = [{ to: "198.51.100.0/24", via: router.extra[0] }];
    await lab.apply("routed", { type: "routed", pool: pool(80), routes, mtu: 1300 });
    for (const node of [lab.a, lab.b]) {
      const { namespace, name } = node;
      await eventually(async () => (await namespace.ip(`route show table ${numbers.routed}`)).includes("198.51.100"));
      const pod = await lab.join(node, `via-${name}`, "routed");
      await eventually(async () => expect(await probe(pod, "tcp", "198.51.100.1")).toBe(pod.extra[0]));
      expect((await pod.ipJson("link show net1"))[0].mtu).toBe(1300);
    }
  });
});

describe("a bridged network", () => {
  test("answers ARP for a far pod with the tunnel cut", async () => {
    const [near, far] = pods.bridged;
    await lab.router.run(["nft", "-f", "-"], {
      input: "table inet cut { chain c { type filter hook forward priority 0; policy drop; }; }",
    });
    try {
      await near.ip("neighbour flush dev net1");
      await expect(probe(near, "udp", far.extra[0], { timeoutMs: 300 })).rejects.toThrow();
      const [{ lladdr }] = await near.ipJson(`neighbour show ${far.extra[0]}`);
      expect(lladdr).toBe((await far.ipJson("link show net1"))[0].address);
    } finally {
      await lab.router.run(["nft", "delete table inet cut"]);
    }
  });

  test("takes tunnel packets from its own nodes, and from no pod or other host", async () => {
    const [, far] = pods.bridged;
    const heard = [];
    const listener = bindUdp(far.path, 4, 7010).on("message", (text) => heard.push(String(text)));
    testScope().defer(() => listener.close());
    const senders = {
      "near pod": pods.routed[1],
      "far pod": pods.routed[0],
      host: lab.outside.namespace,
      node: lab.a.namespace,
    };
    const send = (from: Namespace, to: string, text: string) =>
      sendUdp(from, to, VXLAN_PORT, tunnelled(numbers.bridged, pods.bridged[0].extra[0], far.extra[0], 7010, text));
    for (const to of ["255.255.255.255", "224.0.0.1"]) await send(pods.routed[1], to, `pod to ${to}`);
    await send(lab.router, "192.168.2.255", "host to the subnet");
    for (const [name, from] of Object.entries(senders)) await send(from, lab.b.addresses[0], name);
    await eventually(() => expect(heard).toEqual(["node"]));
    const entries = await lab.b.namespace.run(["bridge", "fdb", "show", "dev", `pw-vx${numbers.bridged}`]);
    expect(new Set(entries.match(/(?<= dst )\S+/g))).toEqual(new Set([lab.a.addresses[0]]));
  });

  test("reaches a gateway behind a node's own interface, once the node no longer uses that", async () => {
    const gateway = await Namespace.create(scope, "gateway");
    await veth(
      { namespace: gateway, name: "eth0", addresses: ["10.85.0.1/24", "203.0.113.1/32"] },
      { namespace: lab.b.namespace, name: "eth1", addresses: ["192.168.77.1/24"] },
    );
    await echoServer(gateway);
    const spec = {
      type: "bridged",
      pool: { ipv4: "10.85.0.0/24" },
      gateway: "10.85.0.1",
      routes: [{ to: "203.0.113.0/24" }],
    };
    await lab.apply("lan", { ...spec, port: { node: "b", interface: "eth1" } });
    await eventually(async () => {
      const [{ message }] = (await lab.statusOf("lan")).conditions;
      expect(message).toBe("on node b, eth1 cannot be a port: it has the address 192.168.77.1");
    });
    const masterOfPort = async () => (await lab.b.namespace.ipJson("link show eth1"))[0].master;
    expect(await masterOfPort()).toBeUndefined();

    await lab.b.namespace.ip("address flush dev eth1");
    const pod = await lab.join(lab.a, "behind", "lan");
    await eventually(async () => expect(await probe(pod, "tcp", "203.0.113.1")).toBe(pod.extra[0]));
    await expectTraffic(gateway, ["10.85.0.1"], pod.extra);

    await lab.apply("lan", spec);
    await eventually(async () => expect(await masterOfPort()).toBeUndefined());
  });
});

describe("a wire", () => {
  test("carries frames of any address", async () => {
    for (const [index, end] of pods.wire.entries()) {
      await end.ip(
        "link add inner link net1 type macvlan",
        `address add 172.31.0.${index + 1}/24 dev inner`,
        "link set inner up",
      );
      testScope().defer(() => end.ip("link delete inner"));
    }
    await expectTraffic(pods.wire[0], ["172.31.0.1"], ["172.31.0.2"]);
  });

  test("refuses a third end by name, and gives an end that is left to the next, on the same node", async () => {
    const [kept, leaving] = pods.wire;
    const third = await Namespace.create(scope, "third");
    const { output } = await lab.a.call("ADD", third, "third", { annotations: { "podwire.io/networks": "wire" } });
    expect(output.msg).toMatch(/^wire wire already has its two ends, on (a and b|b and a)$/);
    expect(await linksIn(third)).toEqual(["lo"]);

    await leaving.del();
    const next = await lab.join(lab.a, "next", "wire");
    testScope().defer(async () => {
      await next.del();
      pods.wire[1] = await lab.join(lab.b, "wire-b", "wire");
      await expectTraffic(kept, kept.extra, pods.wire[1].extra);
    });
    expect(next.extra).toEqual(leaving.extra);
    await expectTraffic(next, next.extra, kept.extra);
  });
});
