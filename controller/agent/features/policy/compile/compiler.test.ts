import { hash } from "node:crypto";
import { Address, AddressSet, Prefix } from "@podwire/shared/ip";
import fc from "fast-check";
import { expect, test } from "vitest";
import type { Pod } from "../../../../api/pod.ts";
import { skimPolicy } from "../../../../api/policy/network-policy.ts";
import { Compiler } from "./compiler.ts";
import { Ids } from "./ids.ts";
import { type Link, placementsOf } from "./subjects.ts";
import { tenantOf } from "./tenant.ts";

const app = (name: string) => ({ matchLabels: { app: name } });
const pod = (name: string, address: string, labels = { app: name }): Pod => {
  return {
    namespace: "x",
    name,
    uid: name,
    labels,
    addresses: [address],
    ports: [],
    terminating: false,
  };
};
const linkOf = (owner: Pod): Link => ({
  name: `pw${owner.name}`,
  addresses: owner.addresses.map((text) => Address.parse(text)),
  owner,
});

const [web, db] = [pod("web", "10.0.0.2"), pod("db", "10.0.0.3")];
const webFromClient = { podSelector: app("web"), ingress: [{ from: [{ podSelector: app("client") }] }] };

const policiesOf = (specs: object[], namespace = "x") =>
  specs.map((spec, index) => skimPolicy({ metadata: { namespace, name: `p${index}` }, spec }));

/** Compiles again and again, as an agent does. */
function compiling() {
  const compiler = new Compiler();
  const earlier = new Map();
  return async (policies, { local = [web], links = [linkOf(web)], remote = [] as Pod[] } = {}) => {
    const tenants = [];
    for (const [namespace, placements] of Map.groupBy(placementsOf(links, local), (each) => each.namespace)) {
      const own = policies.filter((policy) => policy.namespace === namespace);
      const input = { namespace, placements, policies: own, isAudited: false, isRecorded: false };
      earlier.set(namespace, await tenantOf(input, earlier.get(namespace), compiler.portIds));
      tenants.push(earlier.get(namespace));
    }
    const podRanges = () => AddressSet.of([Prefix.parse("10.0.0.0/16")]);
    const output = await compiler.compile({ tenants, remotePods: remote, labelsOf: () => undefined, podRanges });
    const sets = Object.fromEntries(Object.entries(output.table.sets).map(([name, { elements }]) => [name, elements]));
    return { ...output, sets };
  };
}

const compiled = (specs: object[], world = {}) => compiling()(policiesOf(specs), world);

test("selectors and pods change nothing but set elements", async () => {
  const shape = ({ table }) => [table.chains, Object.entries(table.sets).map(([name, set]) => name + set.declaration)];
  expect(shape(await compiled([webFromClient], { remote: [pod("client", "10.0.1.2")] }))).toEqual(
    shape(await compiled([])),
  );
});

test("after any changes, the table is the one that a fresh start would make", async () => {
  const name = fc.constantFrom("a", "b", "c");
  const peer = fc.oneof(
    name.map((each) => ({ podSelector: app(each) })),
    fc.constantFrom({ podSelector: {} }, { namespaceSelector: {} }, { ipBlock: { cidr: "10.0.1.0/30" } }),
  );
  const ports = fc.subarray([{ port: 80 }, { port: 81 }, { port: "http" }]);
  const rules = (side) => fc.array(fc.record({ [side]: fc.array(peer, { maxLength: 2 }), ports }), { maxLength: 2 });
  const spec = fc.record({ podSelector: fc.constantFrom({}, app("web")), ingress: rules("from"), egress: rules("to") });
  const remote = fc.record({ at: fc.nat(3), name, port: fc.constantFrom(80, 8080), isGone: fc.boolean() });
  const change = fc.oneof(remote, fc.record({ at: fc.nat(2), spec }));
  const sorted = ({ sets }) => Object.fromEntries(Object.entries(sets).map(([set, all]) => [set, all.toSorted()]));
  const property = fc.asyncProperty(fc.array(change, { minLength: 10, maxLength: 20 }), async (changes) => {
    const [compile, policies, pods] = [compiling(), new Map(), new Map()];
    for (const { at, spec, name, port, isGone } of changes) {
      if (spec) policies.set(at, policiesOf([spec])[0]);
      else if (isGone) pods.delete(at);
      else pods.set(at, { ...pod(name, `10.0.1.${at + 2}`), ports: [{ name: "http", protocol: "TCP", port }] });
      const world = { local: [web, db], links: [web, db].map(linkOf), remote: [...pods.values()] };
      const [again, afresh] = [
        await compile([...policies.values()], world),
        await compiling()([...policies.values()], world),
      ];
      expect(sorted(again)).toEqual(sorted(afresh));
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 60 });
});

test("a new pod has no other pod matched again", async () => {
  let labelReads = 0;
  const remote = [2, 3, 4].map((n) =>
    Object.defineProperty(pod("client", `10.0.1.${n}`), "labels", { get: () => ++labelReads && { app: "client" } }),
  );
  const compile = compiling();
  await compile(policiesOf([webFromClient]), { remote });
  expect(labelReads).toBe(3);
  const { sets } = await compile(policiesOf([webFromClient]), { remote: [...remote, pod("client", "10.0.1.9")] });
  expect([sets.ingress_pods4.length, labelReads]).toEqual([4, 3]);
});

test("one more peer is one more element", async () => {
  const clients = ["10.0.1.2", "10.0.1.3"].map((address) => pod("client", address));
  const [before, after] = await Promise.all(
    [1, 2].map(async (count) => (await compiled([webFromClient], { remote: clients.slice(0, count) })).sets),
  );
  expect(after).toEqual({ ...before, ingress_pods4: [before.ingress_pods4[0], expect.stringMatching(/^10.0.1.3 : /)] });
});

test("a pod whose object is missing, or is another's, gets only what every pod of its namespace may have", async () => {
  const specs = [
    { podSelector: app("web"), ingress: [{}] },
    { egress: [{}], policyTypes: ["Egress"] },
  ];
  for (const local of [[], [{ ...web, uid: "another" }]]) {
    expect((await compiled(specs, { local })).sets).toMatchObject({
      ingress_links: ['"pwweb" : goto ingress_isolated'],
      ingress_grants: [],
      egress_grants: ['"pwweb" . 0:1 : 0:2'],
    });
  }
});

test("a link that has lost its pod's name is found by its address", async () => {
  const links = [{ ...linkOf(web), owner: undefined }];
  expect((await compiled([webFromClient], { links })).sets.ingress_links).toEqual(['"pwweb" : goto ingress_isolated']);
});

test("an address held on this node has nothing of a pod elsewhere that still lists it", async () => {
  const [links, remote] = [[web, db].map(linkOf), [pod("client", "10.0.0.3")]];
  for (const local of [[web], [web, db]]) {
    expect((await compiled([webFromClient], { local, links, remote })).sets.ingress_pods4).toEqual([]);
  }
});

test("a namespace whose labels are unknown matches only the empty selector", async () => {
  const setsFor = async (namespaceSelector: object) =>
    (await compiled([{ ingress: [{ from: [{ namespaceSelector, podSelector: app("web") }] }] }])).sets;
  expect((await setsFor({})).ingress_pods4).toHaveLength(1);
  expect((await setsFor({ matchExpressions: [{ key: "untrusted", operator: "DoesNotExist" }] })).ingress_pods4).toEqual(
    [],
  );
});

test("a rule for every pod needs no list of them", async () => {
  const { sets } = await compiled([{ ingress: [{ from: [{ namespaceSelector: {} }] }] }]);
  expect(sets).toMatchObject({
    ingress_pods4: [],
    pod_ranges4: ["10.0.0.0/16"],
    ingress_grants: ['"pwweb" . 0:3 : 0:2'],
  });
});

test("a broken policy is reported only where it isolates a pod", async () => {
  const broken = (name: string) => ({ podSelector: app(name), ingress: [{ from: [{}] }] });
  expect((await compiled([broken("db"), broken("web")])).warnings).toMatchObject([
    { about: { kind: "NetworkPolicy", name: "p1" }, reason: "InvalidPolicy" },
  ]);
});

test("a pod whose rules would flood the table is isolated, and the others are served", async () => {
  const ingress = Array.from({ length: 21 }, (_, rule) => ({
    from: [{ ipBlock: { cidr: `192.0.2.${rule}/32` } }],
    ports: Array.from({ length: 1000 }, (_, port) => ({ port: 1 + rule + 2 * port })),
  }));
  const specs = [
    { podSelector: app("web"), ingress },
    { podSelector: app("db"), ingress: [{}] },
  ];
  const { sets, warnings } = await compiled(specs, { local: [web, db], links: [web, db].map(linkOf) });
  expect(sets).toMatchObject({ ingress_grants: ['"pwdb" . 0:1 : 0:2'], ports: [] });
  expect(sets.ingress_links).toContain('"pwweb" : goto ingress_isolated');
  expect(warnings).toMatchObject([{ about: { kind: "Pod", name: "web" }, reason: "PoliciesTooLarge" }]);
});

test("no two classes share an id, even where their hashes meet", async () => {
  // Among this many, 28 bits of hash collide about seven times.
  const meanings = Array.from({ length: 60_000 }, (_, index) => String(index));
  const ids = new Ids("peers");
  const given = meanings.map((meaning) => ids.of(meaning, (id) => ({ id })));
  expect(new Set(given.map(({ id }) => id)).size).toBe(meanings.length);
  const startOf = (meaning: string) => hash("sha256", meaning).slice(0, 7);
  expect(new Set(meanings.map(startOf)).size).toBeLessThan(meanings.length);
});

test("ipBlocks that overlap beyond the limit are refused, and as many that lie apart are not", async () => {
  const reasons = async (block: (index: number) => object) => {
    const ingress = Array.from({ length: 1000 }, (_, index) => ({ from: [{ ipBlock: block(index) }] }));
    return (await compiled([{ ingress }])).warnings.map(({ reason }) => reason);
  };
  const range = (index: number) => `10.${index >> 8}.${index & 255}.0/25`;
  expect(await reasons((index) => ({ cidr: "10.0.0.0/8", except: [range(index)] }))).toEqual(["PoliciesTooLarge"]);
  expect(await reasons((index) => ({ cidr: range(index) }))).toEqual([]);
});

const times = <T>(length: number, item: (index: number) => T) => Array.from({ length }, (_, index) => item(index));

// Each gives the ingress rules of one of the tenant's pods.
test.each([
  ["8388608 bytes of JSON", 9, () => [{ from: times(7500, () => ({ podSelector: app("x".repeat(100)) })) }]],
  ["25000 rules", 26, () => times(1000, () => ({}))],
  ["2000 peer selectors", 3, (n) => [{ from: times(1000, (i) => ({ podSelector: app(`${n}-${i}`) })) }]],
  [
    "2000000 overlaps of ipBlocks",
    21,
    (n) => times(400, (i) => ({ from: [{ ipBlock: { cidr: "12.0.0.0/8" } }], ports: [{ port: 1 + n + i }] })),
  ],
  [
    "150000 nftables elements",
    9,
    (n) =>
      times(18, (i) => ({
        from: [{ ipBlock: { cidr: `12.0.${n}.${i}/32` } }],
        ports: times(1000, (port) => ({ port: 1 + 18 * n + i + 2 * port })),
      })),
  ],
])("a namespace past %s is allowed nothing, and another keeps its rules", async (excess, count, ingressOf) => {
  const greedy = times(count, (n) => ({ ...pod(`g${n}`, `10.0.2.${n + 2}`), namespace: "greedy" }));
  const specs = times(count, (n) => ({ podSelector: app(`g${n}`), policyTypes: ["Ingress"], ingress: ingressOf(n) }));
  const local = [web, ...greedy];
  const policies = [...policiesOf([{ ingress: [{}] }]), ...policiesOf(specs, "greedy")];
  const { sets, excesses, warnings } = await compiling()(policies, { local, links: local.map(linkOf) });
  expect([...excesses]).toEqual([["greedy", excess]]);
  expect(sets).toMatchObject({ ingress_grants: ['"pwweb" . 0:1 : 0:2'], ingress_ranges: [], ports: [] });
  expect(sets.ingress_links.every((element) => element.endsWith("ingress_isolated"))).toBe(true);
  expect(warnings.map(({ about }) => about.name)).toEqual(greedy.map(({ name }) => name));
});
