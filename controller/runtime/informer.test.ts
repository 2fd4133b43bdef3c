import { renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { Prefix } from "@podwire/shared/ip";
import { expect, test, vi } from "vitest";
import { NODES } from "../../test/contracts/store.ts";
import { capturedLog, eventually, testScope } from "../../test/support/index.ts";
import { Informer } from "./informer.ts";
import { openStore } from "./open-store.ts";

async function startInformer() {
  const scope = testScope();
  const root = scope.tempDir();
  const store = await openStore(`dir:${root}`, {});
  const { log, messages } = capturedLog();
  const onChange = vi.fn();
  const read = ({ metadata }) =>
    metadata.annotations?.cidr ? new Set([Prefix.parse(metadata.annotations.cidr)]) : undefined;
  const informer = new Informer(store, NODES, { read, onChange, log });
  expect(informer).toMatchObject({ synced: false, problem: "nodes have not been listed yet" });
  informer.run(scope.signal());
  await eventually(() => informer.synced);

  /** Annotates a node, made if need be, and waits for the informer to have seen it. */
  async function annotate(name, annotations) {
    const version = informer.versionOf(name);
    await (version
      ? store.patch(NODES, { name }, { annotations })
      : store.create(NODES, { metadata: { name, annotations } }));
    await informer.changedFrom(name, version, 600_000);
  }
  const held = () => [...informer.values()].map(([prefix]) => String(prefix));
  return { root, store, informer, messages, onChange, annotate, held };
}

test("a change is announced only if what is kept differs", async () => {
  const { store, onChange, annotate, held } = await startInformer();
  expect(onChange).toHaveBeenCalledTimes(1);
  await store.create(NODES, { metadata: { name: "ignored" } });
  await annotate("a", { cidr: "10.0.0.0/24" });
  await annotate("a", { heartbeat: "1" });
  expect(onChange).toHaveBeenCalledTimes(2);
  await annotate("a", { cidr: "10.0.1.0/24" });
  expect(held()).toEqual(["10.0.1.0/24"]);
  await annotate("a", { cidr: null });
  expect(held()).toEqual([]);
  expect(onChange).toHaveBeenCalledTimes(4);
});

test("an object that cannot be read is dropped and logged once, and the rest stay", async () => {
  const { messages, annotate, held } = await startInformer();
  await annotate("a", { cidr: "10.0.0.0/24" });
  await annotate("b", { cidr: "10.0.1.0/24" });
  await annotate("a", { cidr: "nonsense" });
  await annotate("a", { heartbeat: "1" });
  expect(held()).toEqual(["10.0.1.0/24"]);
  expect(messages).toEqual([expect.stringMatching(/^ignoring Node a: .*nonsense/)]);
});

test("it keeps its copy through an outage, and announces only what the new listing changes", async () => {
  const { root, informer, onChange, annotate, held } = await startInformer();
  await annotate("a", { cidr: "10.0.0.0/24" });
  await annotate("b", { cidr: "10.0.1.0/24" });
  async function outage(meanwhile) {
    renameSync(join(root, "store.json"), join(root, "away"));
    await eventually(() => expect(informer.problem).toMatch(/cannot watch nodes/));
    meanwhile();
    expect(held()).toHaveLength(2);
    renameSync(join(root, "away"), join(root, "store.json"));
    await eventually(() => informer.problem === undefined);
  }
  onChange.mockClear();
  await outage(() => {});
  expect(onChange).not.toHaveBeenCalled();
  const gone = informer.changedFrom("a", informer.versionOf("a"), 600_000);
  await outage(() => rmSync(join(root, "nodes/a.json")));
  await gone;
  expect(held()).toEqual(["10.0.1.0/24"]);
  expect(onChange).toHaveBeenCalledTimes(1);
});

test("a wait ends at once if the version differs already, and at its timeout if it never does", async () => {
  const { informer, annotate } = await startInformer();
  const ended = [];
  const waits = [informer.changedFrom("b", undefined, 600_000).then(() => ended.push("b"))];
  await annotate("a", { cidr: "10.0.0.0/24" });
  await informer.changedFrom("a", undefined, 600_000);
  await informer.changedFrom("a", informer.versionOf("a"), 10);
  expect(ended).toEqual([]);
  await annotate("b", { cidr: "10.0.1.0/24" });
  await Promise.all(waits);
  expect(ended).toEqual(["b"]);
});

test("damage takes away nothing that was known, even where the store gives only the object's name", () => {
  const { log, messages } = capturedLog();
  const listAndWatch = vi.fn(() => new Promise(() => {}));
  const read = ({ spec }) => spec ?? "empty";
  const informer = new Informer({ listAndWatch }, NODES, { read, onChange() {}, log });
  informer.run(testScope().signal());
  const [, , handler] = listAndWatch.mock.calls[0];
  handler.put({ metadata: { name: "a", resourceVersion: "1" }, spec: "whole" });
  handler.put({ metadata: { name: "a", resourceVersion: "2" }, damaged: "a is damaged" });
  expect([informer.get("a"), informer.versionOf("a"), messages]).toEqual(["whole", "2", ["a is damaged"]]);
  handler.put({ metadata: { name: "a", resourceVersion: "3" }, spec: "repaired" });
  expect(informer.get("a")).toBe("repaired");
});

test("nothing is held of an object that is not wanted, whether it was listed or watched", () => {
  const listAndWatch = vi.fn(() => new Promise(() => {}));
  const informer = new Informer({ listAndWatch }, NODES, {
    read: ({ spec }) => spec,
    onChange() {},
    log: capturedLog().log,
  });
  informer.run(testScope().signal());
  const [, , handler] = listAndWatch.mock.calls[0];
  const put = (name, spec) => handler.put({ metadata: { name, resourceVersion: "1" }, spec });
  handler.begin();
  put("listed");
  put("wanted", "yes");
  put("no longer", "yes");
  handler.synced();
  put("watched");
  put("no longer");
  expect(["listed", "watched", "no longer", "wanted"].filter((name) => informer.versionOf(name))).toEqual(["wanted"]);
});
