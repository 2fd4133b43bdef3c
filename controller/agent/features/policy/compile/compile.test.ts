import { Address } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import type { Pod } from "../../../../api/pod.ts";
import { readPolicy } from "../../../../api/policy/network-policy.ts";
import { compile } from "./compile.ts";
import { Ids } from "./ids.ts";
import { type Link, subjectsOf } from "./subjects.ts";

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

function compiled(specs: object[], { local = [web], links = [linkOf(web)], remote = [] as Pod[] } = {}) {
  const policies = specs.map((spec, index) => readPolicy({ metadata: { namespace: "x", name: `p${index}` }, spec }));
  const { table, warnings } = compile(subjectsOf(links, local, policies), remote, () => undefined);
  const sets = Object.fromEntries(Object.entries(table.sets).map(([name, { elements }]) => [name, elements]));
  return { table, sets, warnings };
}

test("policies and pods change nothing but set elements", () => {
  const shape = ({ table }: ReturnType<typeof compiled>) => [
    table.chains,
    Object.entries(table.sets).map(([name, { declaration }]) => name + declaration),
  ];
  expect(shape(compiled([webFromClient], { remote: [pod("client", "10.0.1.2")] }))).toEqual(shape(compiled([])));
});

test("one more peer is one more element", () => {
  const clients = ["10.0.1.2", "10.0.1.3"].map((address) => pod("client", address));
  const [before, after] = [1, 2].map((count) => compiled([webFromClient], { remote: clients.slice(0, count) }).sets);
  expect(after).toEqual({ ...before, ingress_pods4: [before.ingress_pods4[0], expect.stringMatching(/^10.0.1.3 : /)] });
});

test("a pod whose object is missing, or is another's, gets only what every pod of its namespace may have", () => {
  const specs = [
    { podSelector: app("web"), ingress: [{}] },
    { egress: [{}], policyTypes: ["Egress"] },
  ];
  for (const local of [[], [{ ...web, uid: "another" }]]) {
    expect(compiled(specs, { local }).sets).toMatchObject({
      ingress_links: ['"pwweb" : goto ingress_isolated'],
      ingress_grants: [],
      egress_grants: ['"pwweb" . 0:1 : 0:2'],
    });
  }
});

test("a link that has lost its pod's name is found by its address", () => {
  const links = [{ ...linkOf(web), owner: undefined }];
  expect(compiled([webFromClient], { links }).sets.ingress_links).toEqual(['"pwweb" : goto ingress_isolated']);
});

test("an address held on this node has nothing of a pod elsewhere that still lists it", () => {
  const [links, remote] = [[web, db].map(linkOf), [pod("client", "10.0.0.3")]];
  for (const local of [[web], [web, db]]) {
    expect(compiled([webFromClient], { local, links, remote }).sets.ingress_pods4).toEqual([]);
  }
});

test("a namespace whose labels are unknown matches only the empty selector", () => {
  const admitted = (namespaceSelector: object) =>
    compiled([{ ingress: [{ from: [{ namespaceSelector }] }] }]).sets.ingress_pods4.length;
  expect(admitted({})).toBe(1);
  expect(admitted({ matchExpressions: [{ key: "untrusted", operator: "DoesNotExist" }] })).toBe(0);
});

test("a broken policy is reported only where it isolates a pod", () => {
  const broken = (name: string) => ({ podSelector: app(name), ingress: [{ from: [{}] }] });
  expect(compiled([broken("db"), broken("web")]).warnings).toMatchObject([
    { about: { kind: "NetworkPolicy", name: "p1" }, reason: "InvalidPolicy" },
  ]);
});

test("a pod whose rules would flood the table is isolated, and the others are served", () => {
  const ingress = Array.from({ length: 21 }, (_, rule) => ({
    from: [{ ipBlock: { cidr: `192.0.2.${rule}/32` } }],
    ports: Array.from({ length: 1000 }, (_, port) => ({ port: 1 + rule + 2 * port })),
  }));
  const specs = [
    { podSelector: app("web"), ingress },
    { podSelector: app("db"), ingress: [{}] },
  ];
  const { sets, warnings } = compiled(specs, { local: [web, db], links: [web, db].map(linkOf) });
  expect(sets).toMatchObject({ ingress_grants: ['"pwdb" . 0:1 : 0:2'], ports: [] });
  expect(sets.ingress_links).toContain('"pwweb" : goto ingress_isolated');
  expect(warnings).toMatchObject([{ about: { kind: "Pod", name: "web" }, reason: "PoliciesTooLarge" }]);
});

test("no two classes share an id, even where their hashes meet", () => {
  // Among this many, 28 bits of hash collide about seven times.
  const meanings = Array.from({ length: 60_000 }, (_, index) => String(index));
  const ids = new Ids();
  const given = meanings.map((meaning) => ids.of("pods", meaning));
  expect(new Set(given).size).toBe(meanings.length);
  expect(meanings.some((meaning, index) => new Ids().of("pods", meaning) !== given[index])).toBe(true);
});

test("ipBlocks that overlap beyond the limit are refused, and as many that lie apart are not", () => {
  const reasons = (block: (index: number) => object) => {
    const ingress = Array.from({ length: 1000 }, (_, index) => ({ from: [{ ipBlock: block(index) }] }));
    return compiled([{ ingress }]).warnings.map(({ reason }) => reason);
  };
  const range = (index: number) => `10.${index >> 8}.${index & 255}.0/25`;
  expect(reasons((index) => ({ cidr: "10.0.0.0/8", except: [range(index)] }))).toEqual(["PoliciesTooLarge"]);
  expect(reasons((index) => ({ cidr: range(index) }))).toEqual([]);
});
