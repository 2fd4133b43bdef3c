import { expect, test } from "vitest";
import { startNode, V4, V6 } from "./node.ts";

async function delegated(keys: object, cniVersion = "1.1.0") {
  const node = await startNode({ cniVersion, type: "bridge", subnets: undefined });
  Object.assign(node.config, { ipam: { type: "podwire-ipam", stateDir: node.stateDir, ...keys } });
  return node;
}

test.each(["0.3.0", "0.3.1", "0.4.0", "1.0.0", "1.1.0"])("as an IPAM for CNI %s it makes no link", async (version) => {
  const node = await delegated({ subnets: [V4, V6], routes: [{ dst: "0.0.0.0/0" }] }, version);
  const pod = await node.addPod();
  expect(pod.result).toEqual({
    cniVersion: version,
    ips: [
      { version: version < "1" ? "4" : undefined, address: "10.244.1.2/24", gateway: "10.244.1.1" },
      { version: version < "1" ? "6" : undefined, address: "fd00:10:244:1::2/64", gateway: "fd00:10:244:1::1" },
    ],
    routes: [{ dst: "0.0.0.0/0" }],
    dns: {},
  });
  expect((await node.holdings()).links).toEqual([]);
  if (version >= "0.4.0") await node.must("CHECK", pod, { config: { prevResult: pod.result } });
  await node.must("DEL", pod);
  expect(node.allocations()).toEqual([]);
});

test("a range skips its gateway, runs out, and regains the address of a namespace that has gone", async () => {
  const node = await delegated({
    subnet: V4,
    rangeStart: "10.244.1.10",
    rangeEnd: "10.244.1.12",
    gateway: "10.244.1.11",
  });
  const [a, b] = [await node.addPod(), await node.addPod()];
  expect([...a.addresses, ...b.addresses]).toEqual(["10.244.1.10", "10.244.1.12"]);
  expect((await node.refused("ADD", await node.newPod())).code).toBe(11);
  await node.must("STATUS");
  await b.remove();
  expect((await node.addPod()).addresses).toEqual(b.addresses);
  await node.must("GC", undefined, { config: { "cni.dev/valid-attachments": [] } });
  expect(node.allocations()).toEqual([]);
});

test("a repeated ADD does not free an address that the container is using", async () => {
  const node = await delegated({ subnets: [V4] });
  const pod = await node.addPod();
  await pod.ip("address add 10.244.1.2/24 dev lo");
  expect((await node.refused("ADD", pod)).code).toBe(100);
  expect(node.allocations()).toEqual([expect.stringMatching(/@10.244.1.2$/)]);
});

test.each([
  [{}, 7, /no addresses/],
  [{ subnet: V4, rangeStart: "10.244.2.1" }, 7, /not a range within/],
  [{ subnet: V4, gateway: "fd00::1" }, 7, /cannot be the gateway/],
  [{ ranges: [[{ subnet: V4 }, { subnet: V6 }]] }, 7, /mixes/],
  [{ ranges: [[{ subnet: V4 }], [{ subnet: V4 }]] }, 7, /two ranges hold/],
  [{ subnet: V4, routes: [{}] }, 7, /routes: \[0\].dst/],
  [{ subnet: V4, resolvConf: "/etc/resolv.conf" }, 2, /resolvConf/],
])("an ipam section of %j is refused with code %i", async (keys, code, complaint) => {
  const node = await delegated(keys);
  expect(await node.refused("ADD", await node.newPod())).toMatchObject({ code, msg: expect.stringMatching(complaint) });
  expect(node.files()).toEqual([]);
});
