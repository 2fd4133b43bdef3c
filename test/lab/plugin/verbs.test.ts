import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { callPlugin, echoServer, eventually, PODWIRE, probe } from "../../support/index.ts";
import { NOTHING, startNode, V4, V6 } from "./node.ts";

const VERSIONS = ["0.3.0", "0.3.1", "0.4.0", "1.0.0", "1.1.0"];
const FAMILIES = {
  [V4]: { version: "4", address: "10.244.1.2/32", gateway: "10.244.1.1", everywhere: "0.0.0.0/0" },
  [V6]: { version: "6", address: "fd00:10:244:1::2/128", gateway: "fd00:10:244:1::1", everywhere: "::/0" },
};

describe.each(VERSIONS)("CNI %s", (cniVersion) => {
  test.each([[[V4]], [[V6]], [[V4, V6]]])("pods in %j are added, talk, are checked and deleted", async (subnets) => {
    const node = await startNode({ cniVersion, subnets, mtu: 1400 });
    const [a, b] = [await node.addPod(), await node.addPod()];
    const families = subnets.map((subnet) => FAMILIES[subnet]);
    const mtu = cniVersion === "1.1.0" ? 1400 : undefined;
    const [[hostEnd], [podEnd]] = [await node.host.ipJson(`link show ${a.link}`), await a.ipJson("link show eth0")];
    expect(a.result).toEqual({
      cniVersion,
      interfaces: [
        { name: hostEnd.ifname, mac: hostEnd.address, mtu },
        { name: "eth0", mac: podEnd.address, mtu, sandbox: a.path },
      ],
      ips: families.map(({ version, address, gateway }) => {
        return { version: cniVersion < "1" ? version : undefined, address, gateway, interface: 1 };
      }),
      routes: families.map(({ everywhere, gateway }) => ({ dst: everywhere, gw: gateway })),
      dns: {},
    });
    expect([hostEnd.mtu, podEnd.mtu]).toEqual([1400, 1400]);
    expect(podEnd.address).toBe(subnets.includes(V4) ? "0a:58:0a:f4:01:02" : "0a:58:00:00:00:02");

    await Promise.all([echoServer(b), echoServer(node.host)]);
    for (const [i, { gateway }] of families.entries()) {
      for (const protocol of ["tcp", "udp"]) {
        expect(await probe(a, protocol, b.addresses[i], { size: 3000 })).toBe(a.addresses[i]);
        expect(await probe(a, protocol, gateway)).toBe(a.addresses[i]);
        expect(await probe(node.host, protocol, b.addresses[i])).toBe(gateway);
      }
    }

    const told = { config: { prevResult: a.result } };
    if (cniVersion >= "0.4.0") await node.must("CHECK", a, told);
    else expect(await node.refused("CHECK", a, told)).toMatchObject({ cniVersion, code: 1 });
    await Promise.all([node.must("DEL", a, told), node.must("DEL", b)]);
    expect(await node.holdings()).toEqual(NOTHING);
    expect((await a.attempt(["ip", "link", "show", "eth0"])).exitCode).toBe(1);
  });

  test("VERSION lists every version, and STATUS and GC exist from 1.1.0", async () => {
    const node = await startNode({ cniVersion });
    const { output } = await callPlugin(node.host, "VERSION", { cniVersion });
    expect(output).toEqual({ cniVersion, supportedVersions: VERSIONS });
    for (const verb of ["STATUS", "GC"]) {
      if (cniVersion === "1.1.0") await node.must(verb);
      else expect(await node.refused(verb)).toMatchObject({ cniVersion, code: 1 });
    }
  });
});

test("VERSION needs no input", async () => {
  const { output } = await callPlugin((await startNode()).host, "VERSION", "");
  expect(output).toEqual({ cniVersion: "1.1.0", supportedVersions: VERSIONS });
  // Like a terminal, this is a device that never ends.
  const typed = await execa("sh", ["-c", '"$0" </dev/zero', PODWIRE], { env: { CNI_COMMAND: "VERSION" } });
  expect(JSON.parse(typed.stdout)).toEqual(output);
});

test.each([
  ["pod", "address del 10.244.1.2/32 dev eth0", /lost its address 10.244.1.2/],
  ["pod", "route del ::/0 via fd00:10:244:1::1", /lost its IPv6 route/],
  ["pod", "link set eth0 down", /eth0 is down/],
  ["pod", "link del eth0", /is gone/],
  ["host", "route del 10.244.1.2/32", /host has lost its route to 10.244.1.2/],
])("CHECK names the damage after the %s runs ip %s", async (where, line, complaint) => {
  const node = await startNode();
  const pod = await node.addPod();
  await (where === "pod" ? pod : node.host).ip(line);
  expect(await node.refused("CHECK", pod)).toMatchObject({ code: 101, msg: expect.stringMatching(complaint) });
});

test("CHECK refuses an unknown container, and a result that is another pod's", async () => {
  const node = await startNode();
  const [a, b] = [await node.addPod(), await node.addPod()];
  expect((await node.refused("CHECK", a, { containerId: "other" })).code).toBe(3);
  expect((await node.refused("CHECK", a, { config: { prevResult: b.result } })).code).toBe(101);
});

test.each(["cni.dev/valid-attachments", "cni.dev/attachments"])("GC keeps only what %s lists", async (key) => {
  const node = await startNode();
  const [kept] = [await node.addPod(), await node.addPod()];
  const other = { config: { name: "other", subnets: ["10.9.0.0/24"] } };
  const neighbour = await node.addPod(other);
  await node.must("GC", undefined, { config: { [key]: [{ containerID: kept.name, ifname: "eth0" }] } });
  expect((await node.holdings()).links).toEqual([kept.link, neighbour.link]);
  await node.must("CHECK", kept);
  await node.must("GC", undefined, { config: { [key]: [] } });
  expect(node.allocations()).toEqual([]);
  await node.must("CHECK", neighbour, other);
});

test("GC keeps a pod that was added after the runtime made its list", async () => {
  const node = await startNode();
  await node.addPod();
  const [program, ...args] = node.host.enter([PODWIRE]);
  const gc = execa(program, args, { env: { CNI_COMMAND: "GC" } });
  node.scope.defer(() => gc.kill());
  // More than a pipe holds, so the write ends only once the plugin is reading.
  await new Promise((resolve) => gc.stdin.write(" ".repeat(2 ** 20), resolve));
  const late = await node.addPod();
  gc.stdin.end(JSON.stringify({ ...node.config, "cni.dev/valid-attachments": [] }));
  await gc;
  expect((await node.holdings()).links).toEqual([late.link]);
  await node.must("CHECK", late);
});

const NO_LIST = [{}, { "cni.dev/valid-attachments": null, "cni.dev/attachments": null }];

test.each(NO_LIST)("GC with no list (%j) frees only the pods whose namespace has gone", async (config) => {
  const node = await startNode();
  const [live, dead] = [await node.addPod(), await node.addPod()];
  await dead.remove();
  await eventually(async () => (await node.holdings()).links.length === 1);
  await node.must("GC", undefined, { config });
  expect(node.allocations()).toEqual([`${live.link}@${live.addresses}`]);
});

test("STATUS stays ready when the range is full, and fails when the store cannot be used", async () => {
  const node = await startNode({ subnets: ["10.244.1.0/30"] });
  await node.addPod();
  await node.must("STATUS");
  expect((await node.refused("STATUS", undefined, { config: { subnets: undefined } })).code).toBe(50);
  expect((await node.refused("STATUS", undefined, { config: { ipMasq: true } })).code).toBe(2);
  const { exitCode, output } = await node.call("STATUS", undefined, { config: { stateDir: "/dev/null/state" } });
  expect({ exitCode, code: output.code }).toEqual({ exitCode: 1, code: 50 });
});

test("as loopback it brings lo up, and in a chain passes the result on", async () => {
  const node = await startNode({ cniVersion: "0.3.1", name: "cni-loopback", type: "loopback", subnets: undefined });
  const pod = await node.newPod();
  const check = { ifname: "lo", config: { cniVersion: "1.0.0" } };
  expect((await node.refused("CHECK", pod, check)).code).toBe(101);
  expect(await node.must("ADD", pod, { ifname: "lo" })).toMatchObject({
    interfaces: [{ name: "lo", sandbox: pod.path }],
    ips: [
      { version: "4", address: "127.0.0.1/8", interface: 0 },
      { version: "6", address: "::1/128", interface: 0 },
    ],
  });
  await echoServer(pod);
  for (const address of ["127.0.0.1", "::1"]) expect(await probe(pod, "tcp", address)).toBe(address);
  await node.must("CHECK", pod, check);
  const prevResult = { cniVersion: "0.3.1", ips: [{ version: "4", address: "192.0.2.9/24" }] };
  expect(await node.must("ADD", pod, { ifname: "lo", config: { prevResult } })).toEqual(prevResult);
  await node.must("DEL", pod, { ifname: "lo", env: { CNI_NETNS: "" } });
});
