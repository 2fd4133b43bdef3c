import { once } from "node:events";
import { copyFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { EVENTS } from "../../../controller/api/index.ts";
import { Informer } from "../../../controller/runtime/informer.ts";
import { openStore } from "../../../controller/runtime/open-store.ts";
import { electionContract } from "../../contracts/election.ts";
import { formatContract } from "../../contracts/format.ts";
import { NODES, record, storeContract, uniqueName, WIDGETS } from "../../contracts/store.ts";
import { capturedLog, eventually, suiteScope, testScope } from "../../support/index.ts";
import { type Etcd, issueCertificates, startEtcd } from "./members.ts";

const suite = suiteScope();
let etcd: Etcd;

async function open(spec = etcd.store, options = etcd.options) {
  const store = await openStore(spec, options);
  suite.defer(store.close);
  return store;
}

beforeAll(async () => {
  etcd = await startEtcd(suite, 3);
}, 1_800_000);

storeContract(open);
electionContract(open);
formatContract(async () => {
  const { members, store, options } = await startEtcd(testScope(), 1);
  return {
    store: await open(store, options),
    put: ({ key }, text) => members[0].ask("kv/put", { key: btoa(key), value: btoa(text) }),
    read: async ({ key }) => atob((await members[0].ask("kv/range", { key: btoa(key) })).kvs[0].value),
  };
});

/** A way to a member that can be cut, or made to fall silent without closing. */
async function relay(url: string) {
  const ends = [];
  const self = { url: "", open: true, cut, stall, used: () => ends.length > 0 };
  const server = createServer((near) => {
    near.on("error", () => {});
    if (!self.open) return near.destroy();
    const far = connect(Number(new URL(url).port), "127.0.0.1").on("error", () => near.destroy());
    near.pipe(far).pipe(near);
    ends.push(near, far);
  });
  function cut() {
    self.open = false;
    for (const end of ends) end.destroy();
  }
  function stall() {
    self.open = false;
    for (const end of ends) end.unpipe().pause();
  }
  await once(server.listen({ host: "127.0.0.1", port: 0, signal: testScope().signal() }), "listening");
  testScope().defer(cut);
  self.url = `https://127.0.0.1:${server.address().port}`;
  return self;
}

async function startInformer(store) {
  const { log, messages } = capturedLog();
  const informer = new Informer(store, NODES, { read: ({ metadata }) => metadata.name, onChange() {}, log });
  informer.run(testScope().signal());
  await eventually(() => informer.synced);
  return { informer, messages };
}

test("a client needs a certificate from etcd's CA, checks etcd's own, and takes up a rotated one", async () => {
  const stranger = (await issueCertificates(testScope(), "127.0.0.1", "client"))("client");
  const ask = async (options) => (await open(etcd.store, options)).get(NODES, { name: "absent" });
  const { etcdCa } = etcd.options;
  await expect(ask({ etcdCa })).rejects.toThrow(/check --etcd-cert and --etcd-key/);
  await expect(ask({ ...etcd.options, etcdCa: stranger.etcdCa })).rejects.toThrow(/check --etcd-ca/);
  const store = await open(etcd.store, { ...stranger, etcdCa });
  await expect(store.get(NODES, { name: "absent" })).rejects.toThrow(/check --etcd-cert/);
  for (const file of ["etcdCert", "etcdKey"]) copyFileSync(etcd.options[file], stranger[file]);
  expect(await store.get(NODES, { name: "absent" })).toBeUndefined();
});

test.each([
  ["etcd:", {}, /each etcd member is a URL/],
  ["etcd:https://user:secret@127.0.0.1:1", {}, /^(?!.*secret).*only a host and a port/],
  ["etcd:https://127.0.0.1:1,http://127.0.0.1:2", {}, /mix http and https/],
  ["etcd:https://127.0.0.1:1", { etcdCa: join(import.meta.dirname, "members.ts") }, /is not a PEM file/],
  ["etcd:https://127.0.0.1:1", { etcdCa: join(import.meta.dirname, "absent") }, /ENOENT.*absent/],
])("%s with %j is refused at once", async (spec, options, message) => {
  await expect(open(spec, options)).rejects.toThrow(message);
});

test("a member that has lost its leader is not taken for one whose gateway is broken", async () => {
  const { members, options } = await startEtcd(testScope(), 2);
  const store = await open(`etcd:${members[0].url}`, options);
  await members[1].kill();
  await eventually(() => expect(store.get(NODES, { name: "a" })).rejects.toThrow(/\d: etcdserver: no leader$/), 40_000);
});

test("certificates are never quietly left unused", async () => {
  await expect(open("etcd:http://127.0.0.1:1")).rejects.toThrow(/URLs are not https/);
  await expect(open(etcd.store, { ...etcd.options, etcdKey: undefined })).rejects.toThrow(/needs both/);
});

test("a value that cannot be read is reported, holds its name and hides no other", async () => {
  const store = await open();
  const [good, bad] = [uniqueName(), uniqueName()];
  await store.create(NODES, { metadata: { name: good } });
  const key = btoa(`/podwire/v1/nodes/${bad}/`);
  await etcd.members[0].ask("kv/put", { key, value: btoa("{") });
  const { informer, messages } = await startInformer(store);
  expect([informer.get(good), informer.get(bad)]).toEqual([good, bad]);
  expect(messages).toEqual([expect.stringContaining(`/podwire/v1/nodes/${bad}/ is damaged`)]);
  await expect(store.create(NODES, { metadata: { name: bad } })).rejects.toMatchObject({ failure: "conflict" });
  await etcd.members[0].ask("kv/deleterange", { key });
});

test("an Event expires, and an object past the limit is refused", async () => {
  const store = await open();
  await store.create(EVENTS, { metadata: { name: "e", namespace: "default" } });
  const [{ lease }] = (await etcd.members[0].ask("kv/range", { key: btoa("/podwire/v1/events/e/default") })).kvs;
  expect((await etcd.members[0].ask("lease/timetolive", { ID: lease })).grantedTTL).toBe("3600");
  const large = { metadata: { name: "large" }, spec: "x".repeat(2 ** 20) };
  await expect(store.create(WIDGETS, large)).rejects.toMatchObject({ failure: "refused" });
});

test("an object leaves a handler when it no longer has the fields that were asked for", async () => {
  const store = await open();
  const { told } = await record(store, WIDGETS, { "spec.size": "-1" });
  const made = await store.create(WIDGETS, { metadata: { name: "w" }, spec: { size: -1 } });
  await store.replace(WIDGETS, { ...made, spec: { size: -2 } });
  await eventually(() => expect(told).toEqual(["begin", "synced", "put w -1", "remove w"]));
});

test.each(["cut", "stall"])("a watch moves to another member at a %s, and misses nothing", async (fault) => {
  const ways = await Promise.all(etcd.members.map(({ url }) => relay(url)));
  const [direct, name] = [await open(), uniqueName()];
  const { told } = await record(await open(`etcd:${ways.map(({ url }) => url)}`), NODES, { "metadata.name": name });
  const { metadata } = await direct.create(NODES, { metadata: { name } });
  await eventually(() => told.length === 3);
  ways.find((way) => way.used())[fault]();
  await direct.delete(NODES, { name }, metadata.resourceVersion);
  await eventually(() => expect(told).toEqual(["begin", "synced", `put ${name}`, `remove ${name}`]), 40_000);
});

test("an informer that missed changes which were then compacted lists again", async () => {
  const [direct, way] = [await open(), await relay(etcd.members[0].url)];
  const [gone, come] = [uniqueName(), uniqueName()];
  const made = await direct.create(NODES, { metadata: { name: gone } });
  const { informer, messages } = await startInformer(await open(`etcd:${way.url}`));
  way.cut();
  await direct.delete(NODES, { name: gone }, made.metadata.resourceVersion);
  const { metadata } = await direct.create(NODES, { metadata: { name: come } });
  await etcd.members[0].ask("kv/compaction", { revision: metadata.resourceVersion, physical: true });
  way.open = true;
  await eventually(() => expect([informer.get(gone), informer.get(come)]).toEqual([undefined, come]));
  expect(messages[0]).toMatch(/compacted/);
});

test("an informer notices an etcd that has gone back to an earlier revision", async () => {
  const lone = await startEtcd(testScope(), 1);
  const store = await open(lone.store, lone.options);
  for (const name of ["a", "b", "c", "d"]) await store.create(NODES, { metadata: { name } });
  const { informer } = await startInformer(store);
  const [member] = lone.members;
  await member.kill();
  member.loseData();
  member.start();
  await member.ready();
  await store.create(NODES, { metadata: { name: "e" } });
  await eventually(() => expect([...informer.values()]).toEqual(["e"]), 30_000);
});
