// What every backend of the store port must do, with the informer and the election on top of it.
import { randomUUID } from "node:crypto";
import { describe, expect, test } from "vitest";
import type { Kind } from "../../controller/api/object.ts";
import type { Fields, Store } from "../../controller/store/index.ts";
import { eventually, testScope } from "../support/index.ts";

export const NODES: Kind = { apiVersion: "v1", kind: "Node", plural: "nodes" };
/** A custom kind with a status, which a backend may have to be told of first. */
export const WIDGETS: Kind = { apiVersion: "test.podwire.io/v1", kind: "Widget", plural: "widgets" };
const CONFIG_MAPS: Kind = { apiVersion: "v1", kind: "ConfigMap", plural: "configmaps" };

export const uniqueName = () => `x${randomUUID()}`;
const failsAs = (failure: string, action: Promise<unknown>) => expect(action).rejects.toMatchObject({ failure });

/** Watches until the test ends, and notes what it is told. */
export async function record(store: Store, kind: Kind, fields: Fields = {}, labels?: object) {
  const told: string[] = [];
  const stopping = new AbortController();
  testScope().defer(() => stopping.abort());
  const handler = {
    begin: () => told.push("begin"),
    put: ({ metadata, spec }) => told.push(`put ${metadata.name} ${spec?.size ?? ""}`.trim()),
    remove: ({ metadata }) => told.push(`remove ${metadata.name}`),
    synced: () => told.push("synced"),
  };
  const watching = store.listAndWatch(kind, { fields, labels }, handler, stopping.signal);
  await Promise.race([watching, eventually(() => told.includes("synced"))]);
  return { told, watching, stop: () => stopping.abort() };
}

/** `open` gives a new client of the same store each time. */
export function storeContract(open: () => Promise<Store>) {
  async function widget(size = 1) {
    const store = await open();
    testScope().defer(() => store.close());
    const ref = { name: uniqueName() };
    return { store, ref, made: await store.create(WIDGETS, { metadata: ref, spec: { size } }) };
  }

  test("a watch by labels hears of an object only while it matches", async () => {
    const { store, ref } = await widget();
    const labels = {
      matchLabels: { "example.com/test": ref.name },
      matchExpressions: [
        { key: "app", operator: "In", values: ["a", ""] },
        { key: "tier", operator: "NotIn", values: ["db"] },
        { key: "tier", operator: "Exists" },
        { key: "old", operator: "DoesNotExist" },
      ],
    };
    const { told } = await record(store, WIDGETS, {}, labels);
    const fitting = { "example.com/test": ref.name, app: "", tier: "web" };
    const expected = ["begin", "synced"];
    for (const change of [{ app: "b" }, { tier: "db" }, { tier: undefined }, { old: "" }]) {
      for (const labels of [fitting, { ...fitting, ...change }]) {
        const { metadata, ...rest } = await store.get(WIDGETS, ref);
        await store.replace(WIDGETS, { ...rest, metadata: { ...metadata, labels } });
        expected.push(labels === fitting ? `put ${ref.name} 1` : `remove ${ref.name}`);
        await eventually(() => expect(told).toEqual(expected));
      }
    }
  });

  describe("writes", () => {
    test("a new object gets its identity, and another client reads it back", async () => {
      const { ref, made } = await widget();
      expect(made).toMatchObject({ apiVersion: WIDGETS.apiVersion, kind: "Widget", spec: { size: 1 } });
      expect(made.metadata.uid).toMatch(/^[0-9a-f-]{36}$/);
      expect(made.metadata.creationTimestamp).toMatch(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/);
      expect(await (await widget()).store.get(WIDGETS, ref)).toEqual(made);
    });

    test("of twenty creations of one name, one succeeds", async () => {
      const stores = [(await widget()).store, (await widget()).store];
      const metadata = { name: uniqueName() };
      const outcomes = await Promise.allSettled(
        Array.from({ length: 20 }, (_, size) => stores[size % 2].create(WIDGETS, { metadata, spec: { size } })),
      );
      expect(outcomes.filter(({ reason }) => reason?.failure === "conflict")).toHaveLength(19);
      expect(await stores[0].get(WIDGETS, metadata)).toEqual(outcomes.find(({ value }) => value).value);
    });

    test("a replacement from a stale or absent version changes nothing", async () => {
      const { store, ref, made } = await widget();
      const second = await store.replace(WIDGETS, { ...made, spec: { size: 2 } });
      expect(second.metadata.uid).toBe(made.metadata.uid);
      await failsAs("conflict", store.replace(WIDGETS, { ...made, spec: { size: 3 } }));
      await failsAs("refused", store.replace(WIDGETS, { metadata: ref, spec: { size: 3 } }));
      expect(await store.get(WIDGETS, ref)).toEqual(second);
    });

    test("a write that changes nothing keeps the version", async () => {
      const { store, ref, made } = await widget();
      const { metadata } = await store.patch(WIDGETS, ref, { annotations: { absent: null } });
      expect(metadata.resourceVersion).toBe(made.metadata.resourceVersion);
      expect((await store.replace(WIDGETS, made)).metadata.resourceVersion).toBe(made.metadata.resourceVersion);
    });

    test("a replacement leaves the status as it is", async () => {
      const { store, ref } = await widget();
      const patched = await store.patch(WIDGETS, ref, { status: { used: 1 } });
      const replaced = await store.replace(WIDGETS, { ...patched, spec: { size: 2 }, status: { used: 9 } });
      expect(replaced).toMatchObject({ spec: { size: 2 }, status: { used: 1 } });
    });

    test("a patch merges fields, removes nulls and replaces lists", async () => {
      const { store, ref } = await widget();
      await store.patch(WIDGETS, ref, { annotations: { a: "1", b: "2" }, status: { x: { y: 1, z: 2 }, list: [1, 2] } });
      const after = await store.patch(WIDGETS, ref, {
        annotations: { a: null, c: "3" },
        status: { x: { y: null }, list: [3] },
      });
      expect(after.metadata.annotations).toEqual({ b: "2", c: "3" });
      expect(after.status).toEqual({ x: { z: 2 }, list: [3] });
      expect(after.spec).toEqual({ size: 1 });
    });

    test("a Node's conditions merge by type, and its addresses are replaced", async () => {
      const { store, ref } = await widget();
      const internal = (...addresses: string[]) => addresses.map((address) => ({ type: "InternalIP", address }));
      const conditions = [
        { type: "Ready", status: "True" },
        { type: "NetworkUnavailable", status: "True" },
      ];
      await store.create(NODES, {
        metadata: ref,
        status: { conditions, addresses: internal("192.0.2.1", "2001:db8::1") },
      });
      const addresses = internal("192.0.2.2", "2001:db8::2");
      await store.patch(NODES, ref, { annotations: { a: "1" } });
      const { metadata, status } = await store.patch(NODES, ref, {
        annotations: { b: "2" },
        status: { conditions: [{ type: "NetworkUnavailable", status: "False" }], addresses },
      });
      expect(metadata.annotations).toEqual({ a: "1", b: "2" });
      expect(status.addresses).toEqual(addresses);
      expect(status.conditions.map(({ type, status }) => `${type} ${status}`).sort()).toEqual([
        "NetworkUnavailable False",
        "Ready True",
      ]);
    });

    test("a deletion needs the current version, and cannot hit a successor of the same name", async () => {
      const { store, ref, made } = await widget();
      await failsAs("refused", store.delete(WIDGETS, ref, ""));
      await store.delete(WIDGETS, ref, made.metadata.resourceVersion);
      expect(await store.get(WIDGETS, ref)).toBeUndefined();
      await failsAs("missing", store.delete(WIDGETS, ref, made.metadata.resourceVersion));
      await failsAs("missing", store.patch(WIDGETS, ref, { status: { used: 1 } }));
      await failsAs("missing", store.replace(WIDGETS, made));
      const successor = await store.create(WIDGETS, { metadata: ref, spec: { size: 1 } });
      expect(successor.metadata.uid).not.toBe(made.metadata.uid);
      await failsAs("conflict", store.delete(WIDGETS, ref, made.metadata.resourceVersion));
    });

    test("one name in two namespaces is two objects", async () => {
      const { store, ref } = await widget();
      for (const namespace of ["default", "kube-system"]) {
        await store.create(CONFIG_MAPS, { metadata: { ...ref, namespace }, data: { namespace } });
      }
      expect((await store.get(CONFIG_MAPS, { ...ref, namespace: "default" })).data).toEqual({ namespace: "default" });
      const { told } = await record(store, CONFIG_MAPS, { "metadata.name": ref.name });
      expect(told).toEqual(["begin", `put ${ref.name}`, `put ${ref.name}`, "synced"]);
    });

    test.each(["", ".", "..", "../x", "a/status", "A", "a_b", "a?b", "a\n", "a".repeat(254)])(
      "%$. a name that Kubernetes would not take names nothing",
      async (name) => {
        const { store } = await widget();
        await failsAs("refused", store.create(WIDGETS, { metadata: { name } }));
        expect(await store.get(WIDGETS, { name })).toBeUndefined();
        await failsAs("missing", store.delete(WIDGETS, { name }, "1"));
      },
    );
  });

  describe("watching", () => {
    test("a handler gets the listing, then each change to what it asked for, until it stops", async () => {
      const { store, ref, made } = await widget();
      const { told, watching, stop } = await record(store, WIDGETS, { "metadata.name": ref.name });
      await widget();
      const { metadata } = await store.replace(WIDGETS, { ...made, spec: { size: 2 } });
      await eventually(() => told.length === 4);
      await store.delete(WIDGETS, ref, metadata.resourceVersion);
      await eventually(() => told.length === 5);
      expect(told).toEqual(["begin", `put ${ref.name} 1`, "synced", `put ${ref.name} 2`, `remove ${ref.name}`]);
      stop();
      await expect(watching).resolves.toBeUndefined();
    });

    test("new objects arrive in the order of their creation, and a long listing is whole", async () => {
      const { store } = await widget();
      const { told } = await record(store, WIDGETS);
      const start = told.length;
      const expected = [];
      for (let size = 0; size < 300; size++) {
        const { metadata } = await store.create(WIDGETS, { metadata: { name: uniqueName() }, spec: { size } });
        expected.push(`put ${metadata.name} ${size}`);
      }
      await eventually(() => expect(told.slice(start)).toEqual(expected));
      expect((await record(store, WIDGETS)).told.toSorted()).toEqual(told.toSorted());
    });
  });
}
