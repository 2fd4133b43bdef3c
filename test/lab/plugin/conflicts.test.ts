import { expect, test } from "vitest";
import { bridge, Namespace, veth } from "../../support/index.ts";
import { NOTHING, type Node, startNode, V4, V6 } from "./node.ts";

const numbered = (n: number) => [`10.244.1.${n}`, `fd00:10:244:1::${n}`];

/** A container of another network, which has never sent a packet. */
async function containerEnd(node: Node, n: number, lengths = [24, 64]) {
  const addresses = numbered(n).map((address, family) => `${address}/${lengths[family]}`);
  return { namespace: await Namespace.create(node.scope, "old"), name: "eth0", addresses };
}

async function leaveBridge(node: Node, lengths: number[], ...pods: number[]) {
  const addresses = numbered(1).map((address, family) => `${address}/${lengths[family]}`);
  const cni0 = await bridge({ namespace: node.host, name: "cni0", addresses });
  for (const n of pods) await cni0.attach(await containerEnd(node, n, lengths));
}

const EARLIER = {
  "a bridge, as flannel leaves": (node: Node) => leaveBridge(node, [24, 64], 2, 3),
  async "a bridge whose wider subnet lies behind the block's blackhole route"(node: Node) {
    await leaveBridge(node, [16, 56], 2, 3);
    await node.host.ip(...[V4, V6].map((block) => `route add blackhole ${block} proto 112 metric 4096`));
  },
  async "one route for the range, as Cilium leaves"(node: Node) {
    await node.host.ip("link add gate up type veth peer name far", "link set far up");
    await node.host.ip(...[V4, V6].map((range) => `route add ${range} dev gate`));
    for (const n of [2, 3]) await veth({ namespace: node.host, name: `lxc${n}` }, await containerEnd(node, n));
  },
  "a route each, of another metric": (node: Node) =>
    node.host.ip(
      "link add vm up type veth peer name far",
      "link set far up",
      ...[2, 3].flatMap(numbered).map((address) => `route add ${address} dev vm metric 50`),
    ),
  "a link of the host's own": (node: Node) =>
    node.host.ip(...[2, 3].flatMap(numbered).map((address) => `address add ${address} dev lo`)),
};

test.each(Object.keys(EARLIER))("addresses that are live behind %s are not given out", async (layout) => {
  const node = await startNode();
  await EARLIER[layout](node);
  for (const address of numbered(3)) {
    const error = await node.refused("ADD", await node.newPod(), { config: { runtimeConfig: { ips: [address] } } });
    expect(error).toMatchObject({ code: 102, msg: `${address} is taken` });
  }
  expect((await node.addPod()).addresses).toEqual(numbered(4));
});

test("a range that an earlier network fills says so, and an address is given out once its pod has gone", async () => {
  const node = await startNode({ subnets: ["10.244.1.0/30"] });
  const cni0 = await bridge({ namespace: node.host, name: "cni0", addresses: ["10.244.1.1/24"] });
  await cni0.attach(await containerEnd(node, 2));
  await cni0.attach(await containerEnd(node, 9));
  expect(await node.refused("ADD", await node.newPod())).toMatchObject({
    code: 11,
    msg: "no free address in 10.244.1.0/30: 1 in use outside podwire, such as 10.244.1.2",
  });
  expect(await node.holdings()).toEqual(NOTHING);
  await node.host.ip("link delete cni0p0");
  expect((await node.addPod()).addresses).toEqual(["10.244.1.2"]);
});
