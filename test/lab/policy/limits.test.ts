// The limits on one pod's rules, in a real kernel, with the agent under caps.
import { expect, test } from "vitest";
import { EVENTS } from "../../../controller/api/index.ts";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import { listAll } from "../../../controller/store/list.ts";
import { cap } from "../../support/caps.ts";
import { attempt, eventually, PODWIRE, probe, testScope } from "../../support/index.ts";
import { startLab } from "../cluster/lab.ts";
import { app, type LabPod, putPolicy, remove, startPod } from "./objects.ts";

const CAPS = { seconds: 30, mebibytes: 1024 };

const times = <T>(length: number, item: (i: number) => T) => Array.from({ length }, (_, i) => item(i));
const chunks = <T>(items: T[], size: number) =>
  times(Math.ceil(items.length / size), (i) => items.slice(i * size, (i + 1) * size));
const block = (cidr: string) => ({ ipBlock: { cidr } });
/** No two of these touch, so none can be merged. */
const host = (i: number) => block(`11.${i >> 15}.${(i >> 7) & 255}.${(i & 127) * 2}/32`);
/** It costs one element, and adds one to the overlap. */
const admitting = (address: string) => ({ from: [block(`${address}/32`)] });

/** Each rule is a class with a list of its own, so it costs one element more than it has ports. */
const withPorts = (elements: number, port: (i: number) => object) =>
  chunks(times(elements, port), 1000).map((ports, i) => [{ from: [host(i)], ports: ports.slice(1) }]);

/** N rules that share a range overlap by N², and each range apart from it adds one. */
function stacked(overlap: number) {
  const depth = Math.floor(Math.sqrt(overlap));
  const shared = times(depth, (i) => ({ from: [block("12.0.0.0/8")], ports: [{ port: 1 + i }] }));
  return [shared, [{ from: times(overlap - depth ** 2, host) }]];
}

// Each gives the ingress rules of several policies, which together cost as much as is asked.
test.each([
  [
    "elements, as classes",
    20_000,
    (n) =>
      chunks(
        times(n, (i) => ({ from: [host(i)] })),
        1000,
      ),
  ],
  ["elements, as ports", 20_000, (n) => withPorts(n, (i) => ({ port: 1 + 2 * i }))],
  ["elements, as port ranges", 20_000, (n) => withPorts(n, (i) => ({ port: 1 + 3 * i, endPort: 2 + 3 * i }))],
  ["overlap, of ranges that coincide", 100_000, stacked],
  ["overlap, of ranges that lie apart", 100_000, (n) => chunks(times(n, host), 5000).map((from) => [{ from }])],
])("%s: %i are enforced, and one more denies that pod alone", async (_, limit, costing) => {
  const { store, startNode } = await startLab(testScope());
  const node = await startNode("a");
  await cap(node.agent(), CAPS);
  const [client, other] = [await startPod(store, node, "shop", "client"), await startPod(store, node, "shop", "other")];
  const admit = (name: string, pod: string, ingress: object[]) =>
    putPolicy(store, "shop", name, { podSelector: app(pod), ingress });
  const reaches = (from: LabPod, to: LabPod) =>
    probe(from, "udp", to.addresses[0], { timeoutMs: 500 }).then(Boolean, () => false);

  for (const [i, ingress] of costing(limit - 1).entries()) await admit(`bulk-${i}`, "web", ingress);
  await admit("client", "web", [admitting(client.addresses[0])]);
  await admit("excess", "web", [admitting("192.0.2.1")]);
  await admit("modest", "other", [admitting(client.addresses[0])]);
  const web = await startPod(store, node, "shop", "web");
  const event = { reason: "PoliciesTooLarge", involvedObject: { name: "web" } };
  await eventually(async () => expect(await listAll(store, EVENTS)).toMatchObject([event]), 60_000);
  await eventually(() => reaches(client, other));
  expect(await reaches(client, web)).toBe(false);

  await remove(store, NETWORK_POLICIES, "shop", "excess");
  await eventually(() => reaches(client, web), 60_000);
  expect(await reaches(other, web)).toBe(false);
});

test("a namespace past its budget is isolated and named, another is served, and it recovers", async () => {
  const { store, startNode, storeSpec } = await startLab(testScope());
  const node = await startNode("a");
  const [client, web] = [await startPod(store, node, "shop", "client"), await startPod(store, node, "shop", "web")];
  const greedy = await startPod(store, node, "greedy", "pod");
  const reaches = (from: LabPod, to: LabPod) =>
    probe(from, "udp", to.addresses[0], { timeoutMs: 500 }).then(Boolean, () => false);
  const problems = async () =>
    JSON.parse((await attempt([PODWIRE, "status", `--store=${storeSpec}`, "-o", "json"])).stdout).problems;
  const from = times(2001, (i) => ({ podSelector: app(`a${i}`) }));
  await putPolicy(store, "greedy", "modest", { ingress: [admitting(client.addresses[0])] });
  await putPolicy(store, "greedy", "bulk", { ingress: [{ from }] });
  await putPolicy(store, "shop", "web", { ingress: [{ from: [{ podSelector: app("client") }] }] });

  const message = expect.stringContaining("namespace greedy need more than 2000 peer selectors");
  await eventually(
    async () => expect(await problems()).toEqual([{ kind: "Node", name: "a", reason: "PoliciesTooLarge", message }]),
    30_000,
  );
  const involvedObject = expect.objectContaining({ kind: "Pod", namespace: "greedy" });
  expect(await listAll(store, EVENTS)).toContainEqual(
    expect.objectContaining({ reason: "PoliciesTooLarge", involvedObject }),
  );
  await eventually(() => reaches(client, web));
  expect([await reaches(client, greedy), await reaches(greedy, web)]).toEqual([false, false]);

  await remove(store, NETWORK_POLICIES, "greedy", "bulk");
  await eventually(() => reaches(client, greedy));
  await eventually(async () => expect(await problems()).toEqual([]), 30_000);
});
