// A pod's status can list any address. Enforcement, explain and whois count it only inside a block of the pod's node.
import { beforeAll, expect, test } from "vitest";
import { BLOCKS, PODS } from "../../../controller/api/index.ts";
import { attempt, eventually, type Namespace, PODWIRE, probe, suiteScope } from "../../support/index.ts";
import { nameOf, operate } from "../addresses/operator.ts";
import { type Lab, startLab } from "../cluster/lab.ts";
import { app, type LabPod, put, putPolicy, remove, startPod } from "./objects.ts";

// shop/web, on a, admits the pods that are labelled as clients. Those are on b, and the forgers on c.
const scope = suiteScope();
let lab: Lab;
let web: LabPod, client: LabPod, other: LabPod, marker: LabPod;

// A port that came round again could belong to a connection that was allowed before.
let localPort = 10_000;
const reaches = (from: Namespace, family = 0) =>
  probe(from, "udp", web.addresses[family], { localPort: ++localPort, timeoutMs: 1000 }).then(Boolean, () => false);

async function podwire(...words: string[]) {
  return JSON.parse((await attempt([PODWIRE, ...words, `--store=${lab.storeSpec}`, "-o", "json"])).stdout);
}
const explain = (from: string) => podwire("explain", from, "shop/web", "--port=80");
const admitted = () => web.node.namespace.run(["nft", "list", "map", "inet", "podwire-policy", "ingress_pods4"]);

/** Resolves once web's node has compiled what came before, which it shows by admitting a pod that changed after. */
async function settled() {
  await marker.describe({ app: "client" });
  await eventually(async () => expect(await admitted()).toContain(`${marker.addresses[0]} `), 30_000);
  await marker.describe({});
  await eventually(async () => expect(await admitted()).not.toContain(`${marker.addresses[0]} `), 30_000);
}

async function forge(name: string, label: string, addresses: string[], spec: object = { nodeName: "c" }) {
  const metadata = { namespace: "shop", name, labels: { app: label } };
  await put(lab.store, PODS, { metadata, spec });
  await lab.store.patch(PODS, metadata, { status: { podIPs: addresses.map((ip) => ({ ip })) } });
  await settled();
}

beforeAll(async () => {
  lab = await startLab(scope);
  const [a, b] = [await lab.startNode("a"), await lab.startNode("b"), await lab.startNode("c")];
  web = await startPod(lab.store, a, "shop", "web");
  client = await startPod(lab.store, b, "shop", "client");
  other = await startPod(lab.store, b, "shop", "other");
  marker = await startPod(lab.store, b, "shop", "marker");
  await putPolicy(lab.store, "shop", "web", {
    podSelector: app("web"),
    // A node hears only of the pods that its policies name.
    ingress: [
      { from: [{ podSelector: app("client") }] },
      { from: [{ podSelector: app("twin") }], ports: [{ port: 1 }] },
    ],
  });
  await settled();
});

test("a pod on a third node that lists a client's addresses takes nothing from it, and is named", async () => {
  await forge("thief", "thief", client.addresses);
  expect([await reaches(client, 0), await reaches(client, 1)]).toEqual([true, true]);
  expect(await explain(client.addresses[0])).toMatchObject({ allowed: true, from: { pod: "shop/client" } });
  expect(await podwire("whois", "shop/thief")).toMatchObject({
    matches: [],
    notes: expect.arrayContaining([expect.stringContaining("does not count")]),
  });

  await operate(lab.store).expectEvent("thief", /AddressIgnored: .*10\.244\.1\.2, which is in no block of its node c/);
  expect((await podwire("status")).problems).toMatchObject([{ name: "shop/thief", reason: "AddressIgnored" }]);
  await remove(lab.store, PODS, "shop", "thief");
  expect((await podwire("status")).problems).toEqual([]);
});

test.for([
  ["on a third node", { nodeName: "c" }],
  ["on no node", {}],
  ["on its node's network", { nodeName: "b", hostNetwork: true }],
] as const)("a client %s cannot lend its access to another's address", async ([, spec]) => {
  const { node, addresses } = client;
  await forge("lender", "client", [node.addresses[0], "10.244.1.200"], spec);
  expect((await admitted()).match(/[\d.]+(?= : )/g)).toEqual([addresses[0]]);
  expect(await reaches(node.namespace)).toBe(false);
  expect(await explain(node.addresses[0])).toMatchObject({ allowed: false });
  const { matches } = await podwire("whois", "shop/lender");
  expect(matches.filter(({ use, block }) => use === "pod" || block)).toEqual([]);
  await remove(lab.store, PODS, "shop", "lender");
});

test("an address that two pods of one node list is neither's elsewhere, and explain says so", async () => {
  await forge("twin", "twin", client.addresses, { nodeName: "b" });
  expect(await reaches(client)).toBe(false);
  const notes = [expect.stringContaining("another pod lists")];
  expect(await explain("shop/client")).toMatchObject({ allowed: false, notes });
  await remove(lab.store, PODS, "shop", "twin");
});

test("the pods of a block that was lost have their access again once it is back", async () => {
  await eventually(() => reaches(client));
  await lab.controller.stop();
  await operate(lab.store).remove(BLOCKS, nameOf("10.244.1.0/24"));
  await eventually(async () => expect(await admitted()).not.toContain(client.addresses[0]));
  expect(await explain("shop/client")).toMatchObject({ allowed: false });

  lab.startController();
  await eventually(() => reaches(client), 45_000);
  expect(await reaches(other)).toBe(false);
  expect(await explain("shop/client")).toMatchObject({ allowed: true });
});
