import { mkdirSync, readdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { electionContract } from "../../../test/contracts/election.ts";
import { formatContract } from "../../../test/contracts/format.ts";
import { NODES, record, storeContract } from "../../../test/contracts/store.ts";
import { capturedLog, eventually, run, suiteScope, testScope } from "../../../test/support/index.ts";
import { EVENTS } from "../../api/index.ts";
import { Informer } from "../../runtime/informer.ts";
import { openStore } from "../../runtime/open-store.ts";

const shared = suiteScope().tempDir();
storeContract(() => openStore(`dir:${shared}`, {}));
electionContract(() => openStore(`dir:${shared}`, {}));
formatContract(async () => {
  const root = testScope().tempDir();
  writeFileSync(join(root, "store.json"), '{"format":1}');
  return {
    store: await openStore(`dir:${root}`, {}),
    put({ file }, text) {
      mkdirSync(dirname(join(root, file)), { recursive: true });
      writeFileSync(join(root, file), text);
    },
    read: ({ file }) => readFileSync(join(root, file), "utf8"),
  };
});

async function fresh() {
  const root = join(testScope().tempDir(), "store");
  const store = await openStore(`dir:${root}`, {});
  await store.create(NODES, { metadata: { name: "a" }, spec: { size: 1 } });
  return { root, store, file: (name) => join(root, "nodes", `${name}.json`) };
}

test("processes that add to one counter lose no update", async () => {
  const { root, store } = await fresh();
  const script = `
    const store = await (await import(${JSON.stringify(join(import.meta.dirname, "../../runtime/open-store.ts"))})).openStore(process.argv[1], {});
    const kind = ${JSON.stringify(NODES)};
    for (let added = 0, tries = 0; added < 30 && tries < 10000; tries++) {
      const node = await store.get(kind, { name: "a" });
      node.spec.size++;
      await store.replace(kind, node).then(() => added++, (error) => { if (error.failure !== "conflict") throw error; });
    }`;
  await Promise.all([1, 2, 3].map(() => run([process.execPath, "--input-type=module", "-e", script, `dir:${root}`])));
  expect((await store.get(NODES, { name: "a" })).spec.size).toBe(91);
});

test.each([
  ["empty", ""],
  ["cut short", '{"metadata":'],
  ["not an object", "[]"],
  ["another's", '{"metadata":{"name":"c"}}'],
  ["too large", " ".repeat(2 ** 20 + 1)],
  ["too deep", `{"metadata":{"name":"b"},"spec":${"[".repeat(50_000)}${"]".repeat(50_000)}}`],
])("a file that is %s is reported, holds its name and hides no other", async (_, content) => {
  const { store, file } = await fresh();
  writeFileSync(file("b"), content);
  const { log, messages } = capturedLog();
  const informer = new Informer(store, NODES, { read: ({ metadata }) => metadata.name, onChange() {}, log });
  informer.run(testScope().signal());
  await eventually(() => informer.synced);
  expect([...informer.values()].sort()).toEqual(["a", "b"]);
  expect(messages).toEqual([expect.stringContaining(`${file("b")} is damaged`)]);
  await expect(store.create(NODES, { metadata: { name: "b" } })).rejects.toMatchObject({ failure: "conflict" });
  await expect(store.get(NODES, { name: "b" })).rejects.toMatchObject({ failure: "unavailable" });
  expect(readFileSync(file("b"), "utf8")).toBe(content);
});

test("a handler keeps what it knew of an object whose file is damaged, and sees the repair", async () => {
  const { store, file } = await fresh();
  const { told } = await record(store, NODES);
  const good = readFileSync(file("a"), "utf8");
  writeFileSync(file("a"), "{");
  await eventually(() => told.length === 4);
  writeFileSync(file("a"), good.replace('"size": 1', '"size": 2'));
  await eventually(() => expect(told).toEqual(["begin", "put a 1", "synced", "put a 1", "put a 2"]));
});

test("a file written by hand, in UTF-16, is an object like any other, and an editor's leavings are not", async () => {
  const { root, store, file } = await fresh();
  writeFileSync(file("b"), '\ufeff{"metadata":{"name":"b"},\r\n"spec":{"size":2}}', "utf16le");
  for (const stray of [".b.json.swp", "b.json~", "b.json.tmp"]) writeFileSync(join(root, "nodes", stray), "{");
  const read = await store.get(NODES, { name: "b" });
  await store.replace(NODES, { ...read, spec: { size: 3 } });
  await expect(store.replace(NODES, read)).rejects.toMatchObject({ failure: "conflict" });
  expect((await record(store, NODES)).told).toEqual(["begin", "put a 1", "put b 3", "synced"]);
});

test("a store that vanishes is unavailable, not empty", async () => {
  const { root, store } = await fresh();
  const { told, watching } = await record(store, NODES);
  rmSync(root, { recursive: true });
  mkdirSync(root);
  await expect(watching).rejects.toThrow(/store.json is gone/);
  await expect(store.get(NODES, { name: "a" })).rejects.toMatchObject({ failure: "unavailable" });
  expect(told).not.toContain("remove a");
});

test("a store of a later format is refused and left alone", async () => {
  const { root } = await fresh();
  writeFileSync(join(root, "store.json"), '{"format":2}');
  await expect(openStore(`dir:${root}`, {})).rejects.toThrow(/format 2 and this podwire reads 1/);
  expect(readFileSync(join(root, "store.json"), "utf8")).toBe('{"format":2}');
});

test("a namespace cannot lead out of the directory", async () => {
  const { store } = await fresh();
  await expect(store.create(NODES, { metadata: { name: "a", namespace: "../.." } })).rejects.toMatchObject({
    failure: "refused",
  });
});

test("Events go after an hour, and no more than 500 are kept", async () => {
  const { root, store } = await fresh();
  const folder = join(root, "events");
  await store.create(EVENTS, { metadata: { name: "old" } });
  utimesSync(join(folder, "old.json"), 0, Date.now() / 1000 - 3700);
  await store.create(EVENTS, { metadata: { name: "new" } });
  expect(readdirSync(folder)).toEqual(["new.json"]);
  for (let n = 0; n < 600; n++) writeFileSync(join(folder, `e${n}.json`), "{}");
  await store.create(EVENTS, { metadata: { name: "last" } });
  expect(readdirSync(folder)).toHaveLength(500);
  expect(readdirSync(folder)).toContain("last.json");
});
