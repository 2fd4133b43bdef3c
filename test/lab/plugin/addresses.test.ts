import { expect, test } from "vitest";
import { echoServer, eventually, probe } from "../../support/index.ts";
import { addressesOf, NOTHING, startNode, V4, V6 } from "./node.ts";

const ANNOTATIONS = "io.kubernetes.cri.pod-annotations";
const WEB = { CNI_ARGS: "IgnoreUnknown=1;K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web-0" };
const pool = (blocks, more = {}) => ({ name: "default", families: [4], canGrow: [], blocks, ...more });

test("freed addresses are reused last, the longest free first", async () => {
  const node = await startNode({ subnets: ["10.244.1.0/29"] });
  const [a, , c] = [await node.addPod(), await node.addPod(), await node.addPod()];
  await node.must("DEL", c);
  await node.must("DEL", a);
  const next = [];
  for (let i = 0; i < 4; i++) next.push(...(await node.addPod()).addresses);
  expect(next).toEqual(["10.244.1.5", "10.244.1.6", "10.244.1.4", "10.244.1.2"]);
});

test("a second subnet serves once the first is full, and its pods reach the first's", async () => {
  const node = await startNode({ subnets: ["10.244.1.0/30", "10.244.9.0/30"] });
  const [a, b] = [await node.addPod(), await node.addPod()];
  await echoServer(a);
  expect(await probe(b, "tcp", "10.244.1.2")).toBe("10.244.9.2");
});

test.each([
  [{ config: { runtimeConfig: { ips: ["10.244.1.77/24", "FD00:10:244:1::77"] } } }, "::77"],
  [{ config: { args: { cni: { ips: ["10.244.1.77"] } } }, env: { CNI_ARGS: "IP=10.244.1.5" } }, "::2"],
  [{ env: { CNI_ARGS: "IgnoreUnknown=1;IP=10.244.1.77" } }, "::2"],
  [{ env: { CNI_ARGS: "IP=fd00:10:244:1::77,10.244.1.77" } }, "::77"],
  [{ config: { runtimeConfig: { [ANNOTATIONS]: { "podwire.io/ip": " 10.244.1.77 " } } } }, "::2"],
])("a pod gets what %j asks for, and again straight after its DEL", async (more, suffix) => {
  const node = await startNode();
  const pod = await node.addPod(more);
  expect(pod.addresses).toEqual(["10.244.1.77", `fd00:10:244:1${suffix}`]);
  expect((await node.refused("ADD", await node.newPod(), more)).code).toBe(102);
  await node.must("DEL", pod);
  expect((await node.addPod(more)).addresses[0]).toBe("10.244.1.77");
});

test("110 ADDs at once get distinct addresses, and 110 DELs at once free them", async () => {
  const node = await startNode();
  const pods = await Promise.all(Array.from({ length: 110 }, node.newPod));
  const addresses = (await Promise.all(pods.map((pod) => node.must("ADD", pod)))).flatMap(addressesOf);
  expect(new Set(addresses).size).toBe(220);
  expect((await node.holdings()).routes.sort()).toEqual(addresses.sort());
  await Promise.all(pods.map((pod) => node.must("DEL", pod)));
  expect(await node.holdings()).toEqual(NOTHING);
});

test("without subnets, pods draw on the leases, by the pool and the claims there", async () => {
  const node = await startNode({ subnets: undefined });
  node.lease({
    pools: [pool([V4, V6], { families: [4, 6] }), pool(["10.9.0.0/24"], { name: "edge" })],
    claims: [{ pod: "shop/web-0", pool: "edge", families: [4], block: "10.9.9.9/32" }],
  });
  await node.must("STATUS");
  const asking = (annotations) => ({ env: WEB, config: { runtimeConfig: { [ANNOTATIONS]: annotations } } });
  expect((await node.addPod()).addresses).toEqual(["10.244.1.2", "fd00:10:244:1::2"]);
  expect((await node.addPod(asking({ "podwire.io/pool": "edge" }))).addresses).toEqual(["10.9.0.2"]);
  const sticky = await node.addPod(asking({ "podwire.io/sticky": "true" }));
  await echoServer(sticky);
  await probe(node.host, "tcp", "10.9.9.9");
  const error = await node.refused("ADD", await node.newPod(), asking({ "podwire.io/pool": "typo" }));
  expect(error).toMatchObject({ code: 7, msg: 'pool "typo" does not exist' });
});

test("an ADD shows that it waits for a block, and takes the one that comes", async () => {
  const node = await startNode({ subnets: undefined });
  node.lease({ pools: [pool([], { canGrow: [4] })] });
  const adding = node.addPod();
  await eventually(() => node.files().some((file) => /^wait-.*@default$/.test(file)));
  node.lease({ pools: [pool([V4])] });
  expect((await adding).addresses).toEqual(["10.244.1.2"]);
  expect(node.files()).toEqual(["leases.json", ...node.allocations()]);
});

test("an ADD whose block never comes says to try again, and leaves nothing", async () => {
  const node = await startNode({ subnets: undefined });
  node.lease({ pools: [pool([], { canGrow: [4] })] });
  expect((await node.refused("ADD", await node.newPod())).code).toBe(11);
  expect(node.files()).toEqual(["leases.json"]);
});
