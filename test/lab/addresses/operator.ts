import { Prefix } from "@podwire/shared/ip";
import { expect } from "vitest";
import { blockName } from "../../../controller/api/block.ts";
import { BLOCKS, EVENTS, NODES, POOLS } from "../../../controller/api/index.ts";
import type { Kind } from "../../../controller/api/object.ts";
import type { Store } from "../../../controller/store/index.ts";
import { listAll } from "../../../controller/store/list.ts";
import { eventually } from "../../support/index.ts";

export const nameOf = (cidr: string) => blockName(Prefix.parse(cidr));

/** What an operator does with kubectl, on either store. */
export function operate(store: Store) {
  const list = (kind: Kind) => listAll(store, kind);

  /** The next two try again when another writer comes between the read and the write. */
  const editSpec = (kind: Kind, name: string, fields: object) =>
    eventually(async () => {
      const object = await store.get(kind, { name });
      return store.replace(kind, { ...object, spec: { ...object.spec, ...fields } });
    });
  const remove = (kind: Kind, name: string, namespace?: string) =>
    eventually(async () => {
      const object = await store.get(kind, { name, namespace });
      if (object) await store.delete(kind, { name, namespace }, object.metadata.resourceVersion);
    });

  const blocks = async () => (await list(BLOCKS)).map(({ spec }) => spec);
  const holders = async () =>
    Object.fromEntries((await blocks()).map(({ cidr, node, phase }) => [cidr, `${node} ${phase}`]));
  const published = async (name: string) =>
    (await store.get(NODES, { name })).metadata.annotations?.["podwire.io/pod-cidrs"];

  return {
    store,
    list,
    editSpec,
    remove,
    blocks,
    holders,
    published,
    block: async (cidr: string) => (await store.get(BLOCKS, { name: nameOf(cidr) }))?.spec,
    addPool: (name: string, spec: object) => store.create(POOLS, { metadata: { name }, spec }),
    poolStatus: async (name: string) => (await store.get(POOLS, { name })).status,
    condition: async (name: string) =>
      (await store.get(NODES, { name })).status?.conditions?.find(({ type }) => type === "NetworkUnavailable"),

    /** Waits until these are all the blocks, each as "node phase". */
    expectBlocks: (expected: Record<string, string>) =>
      eventually(async () => expect(await holders()).toEqual(expected), 30_000),
    expectPublished: (name: string, cidrs: string | undefined) =>
      eventually(async () => expect(await published(name)).toBe(cidrs), 30_000),
    /** Waits for an Event about an object whose "reason: message" matches. */
    expectEvent: (name: string, pattern: RegExp) =>
      eventually(async () => {
        const events = (await list(EVENTS)).filter(({ involvedObject }) => involvedObject.name === name);
        expect(events.map(({ reason, message }) => `${reason}: ${message}`).join("\n")).toMatch(pattern);
      }, 30_000),
  };
}
