// The model's cluster state. It keeps every version, so that each reader can lag by as much as it likes.

import { readBlock } from "../../controller/api/block.ts";
import { claimingPodOf, readStatefulSet } from "../../controller/api/claiming-pod.ts";
import { readNamespace } from "../../controller/api/namespace.ts";
import { readNode } from "../../controller/api/node.ts";
import { type Kind, keyOf, type Patch, type Ref, type StoredObject } from "../../controller/api/object.ts";
import { parsePod } from "../../controller/api/pod.ts";
import { readPool } from "../../controller/api/pool.ts";
import { patched } from "../../controller/store/semantics.ts";

const readClaim = (object) => claimingPodOf(parsePod(object));

const READERS = {
  addresspools: readPool,
  addressblocks: readBlock,
  nodes: readNode,
  namespaces: readNamespace,
  pods: readClaim,
  statefulsets: readStatefulSet,
};
const PLURALS = Object.keys(READERS);

/** One kind's objects at one moment. */
export class Snapshot {
  readonly entries: Map<string, { object: StoredObject; value: unknown }>;

  constructor(entries = new Map()) {
    this.entries = entries;
  }

  get = (key: string) => this.entries.get(key)?.value;
  values = () => [...this.entries.values()].flatMap(({ value }) => value ?? []);
  objectOf = (key: string) => this.entries.get(key)?.object;
}

export class ModelStore {
  readonly history: Record<string, Snapshot[]> = Object.fromEntries(PLURALS.map((kind) => [kind, [new Snapshot()]]));
  /** Grows with every change. */
  version = 0;
  /** Writes that lost to another writer. */
  conflicts = 0;
  readonly #atomicCreate: boolean;

  constructor(atomicCreate: boolean) {
    this.#atomicCreate = atomicCreate;
  }

  latest = ({ plural }: Kind): Snapshot => this.history[plural].at(-1);
  get = (kind: Kind, ref: Ref) => this.latest(kind).objectOf(keyOf(ref));

  create(kind: Kind, object: StoredObject): void {
    if (this.#atomicCreate && this.get(kind, object.metadata)) this.conflicts++;
    else this.put(kind, object);
  }

  replace(kind: Kind, object: StoredObject): void {
    if (this.#isAt(kind, object.metadata, object.metadata.resourceVersion)) this.put(kind, object);
  }

  delete(kind: Kind, ref: Ref, version: string): void {
    if (this.#isAt(kind, ref, version)) this.remove(kind, ref);
  }

  patch(kind: Kind, ref: Ref, patch: Patch): void {
    const old = this.get(kind, ref);
    if (old) this.put(kind, patched(kind, old, patch));
  }

  /** Writes with no condition, and leaves the status as it is unless the object has one. */
  put(kind: Kind, draft: StoredObject): void {
    const old = this.get(kind, draft.metadata);
    const resourceVersion = String(++this.version);
    const creationTimestamp = old?.metadata.creationTimestamp ?? resourceVersion.padStart(9, "0");
    const metadata = { ...draft.metadata, resourceVersion, creationTimestamp };
    const object = JSON.parse(JSON.stringify({ status: old?.status, ...draft, metadata }));
    this.#next(kind).set(keyOf(metadata), { object, value: READERS[kind.plural](object) });
  }

  remove(kind: Kind, ref: Ref): void {
    this.version++;
    this.#next(kind).delete(keyOf(ref));
  }

  #isAt(kind: Kind, ref: Ref, version: string): boolean {
    const isAt = this.get(kind, ref)?.metadata.resourceVersion === version;
    if (!isAt) this.conflicts++;
    return isAt;
  }

  #next(kind: Kind) {
    const entries = new Map(this.latest(kind).entries);
    this.history[kind.plural].push(new Snapshot(entries));
    return entries;
  }
}

/** What one process has heard. Each kind lags by itself, and none ever goes back. */
export class View {
  readonly #store: ModelStore;
  readonly #seen: Record<string, number> = {};

  constructor(store: ModelStore) {
    this.#store = store;
    this.catchUp();
  }

  of = ({ plural }: Kind): Snapshot => this.#store.history[plural][this.#seen[plural]];

  /** `howFar` is told how many versions of a kind are still unheard. */
  catchUp(howFar = (behind: number, _plural: string) => behind): void {
    for (const plural of PLURALS) {
      const seen = this.#seen[plural] ?? 0;
      this.#seen[plural] = seen + howFar(this.#store.history[plural].length - 1 - seen, plural);
    }
  }
}
