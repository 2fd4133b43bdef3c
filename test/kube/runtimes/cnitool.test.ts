import { expect, test } from "vitest";
import { addressesOf, NOTHING, startNode, V4, V6 } from "../../lab/plugin/node.ts";
import { ECHO_PORT, echoServer, eventually, Namespace, probe, veth } from "../../support/index.ts";
import { cnitoolOn } from "./cnitool.ts";

const NETWORK = { cniVersion: "1.1.0", name: "pods" };

test.each(["0.3.1", "0.4.0", "1.0.0", "1.1.0"])("cnitool adds and deletes pods under CNI %s", async (cniVersion) => {
  const node = await startNode();
  const cnitool = cnitoolOn(node.host, { ...NETWORK, cniVersion, plugins: [node.config] });
  const [a, b] = [await node.newPod(), await node.newPod()];
  const [from, to] = [addressesOf(await cnitool("add", a)), addressesOf(await cnitool("add", b))];
  await echoServer(b);
  for (const i of [0, 1]) expect(await probe(a, "tcp", to[i])).toBe(from[i]);
  if (cniVersion >= "0.4.0") {
    await cnitool("check", a);
    await a.ip("link set eth0 down");
    await expect(cnitool("check", a)).rejects.toThrow("eth0 is down");
  }
  for (const pod of [a, b, b]) await cnitool("del", pod);
  expect(await node.holdings()).toEqual(NOTHING);
});

test("cnitool asks for STATUS, and its GC frees a pod", async () => {
  const node = await startNode();
  const cnitool = cnitoolOn(node.host, { ...NETWORK, plugins: [node.config] });
  const pod = await node.newPod();
  await cnitool("status", pod);
  await cnitool("add", pod);
  await cnitool("gc", pod);
  expect(await node.holdings()).toEqual(NOTHING);
  const unserved = cnitoolOn(node.host, { ...NETWORK, plugins: [{ ...node.config, subnets: undefined }] });
  await expect(unserved("status", pod)).rejects.toThrow("the agent has not told the plugin");
});

test("the reference tuning, portmap and bandwidth work after podwire in a chain", async () => {
  const node = await startNode();
  const plugins = [
    node.config,
    { type: "tuning", sysctl: { "net.core.somaxconn": "77" } },
    { type: "portmap", capabilities: { portMappings: true } },
    { type: "bandwidth", ingressRate: 8e6, ingressBurst: 8e5 },
  ];
  const cnitool = cnitoolOn(node.host, { ...NETWORK, plugins });
  const [pod, client] = [await node.newPod(), await node.addPod()];
  const ports = { portMappings: [{ hostPort: 8080, containerPort: ECHO_PORT, protocol: "tcp" }] };
  const { interfaces } = await cnitool("add", pod, ports);
  await echoServer(pod);
  for (const [i, { gateway }] of client.result.ips.entries()) {
    expect(await probe(client, "tcp", gateway, { port: 8080 })).toBe(client.addresses[i]);
  }
  expect(pod.sysctl("core/somaxconn")).toBe("77");
  expect(await node.host.run(["tc", "qdisc", "show", "dev", interfaces[0].name])).toContain("rate 8Mbit");
  await cnitool("del", pod, ports);
  expect((await node.holdings()).links).toEqual([client.link]);
});

test.each([{ type: "bridge", isGateway: true }, { type: "ptp" }, { type: "macvlan", master: "uplink" }])(
  "podwire-ipam gives addresses and routes to the reference $type, and takes them back",
  async (main) => {
    const node = await startNode();
    await veth(
      { namespace: node.host, name: "uplink" },
      { namespace: await Namespace.create(node.scope), name: "lan" },
    );
    const ipam = {
      type: "podwire-ipam",
      stateDir: node.stateDir,
      ranges: [[{ subnet: V4, rangeStart: "10.244.1.10", rangeEnd: "10.244.1.11", gateway: "10.244.1.254" }]],
      subnets: [V6],
      routes: [{ dst: "198.51.100.0/24" }],
    };
    const cnitool = cnitoolOn(node.host, { ...NETWORK, plugins: [{ ...main, ipam }] });
    const [a, b, c] = [await node.newPod(), await node.newPod(), await node.newPod()];
    // ptp would wait two seconds for each pod's duplicate address detection.
    for (const namespace of [node.host, a, b, c]) namespace.sysctl("ipv6/conf/default/accept_dad", 0);
    await cnitool("status", a);
    const [from, to] = [addressesOf(await cnitool("add", a)), addressesOf(await cnitool("add", b))];
    expect([from, to]).toEqual([
      ["fd00:10:244:1::2", "10.244.1.10"],
      ["fd00:10:244:1::3", "10.244.1.11"],
    ]);
    expect(await a.ipJson("route show 198.51.100.0/24")).toMatchObject([{ gateway: "10.244.1.254" }]);
    await echoServer(b);
    for (const i of [0, 1]) expect(await eventually(() => probe(a, "tcp", to[i]))).toBe(from[i]);
    await cnitool("check", a);

    await expect(cnitool("add", c)).rejects.toThrow("no free address");
    for (const pod of [c, a]) await cnitool("del", pod);
    expect(addressesOf(await cnitool("add", c))).toContain("10.244.1.10");
    for (const pod of [b, c]) await cnitool("del", pod);
    expect(node.allocations()).toEqual([]);
  },
);
