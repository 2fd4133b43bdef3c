// The cluster store: one interface, and a folder for each backend. It imports api and shared.
import type { Kind, Patch, Ref, StoredObject } from "../api/object.ts";
import type { Selector } from "../api/selector.ts";

/** The values that fields must have, such as `{ "metadata.name": "a" }`. */
export type Fields = Record<string, string>;

/** Narrows `listAndWatch`. An object that stops matching is removed. */
export interface Filter {
  fields?: Fields;
  /** Its keys and values must be valid in a label. */
  labels?: Selector;
}

/** Receives a listing (`begin`, a `put` for each object, `synced`), then each change in the order it happened. */
export interface WatchHandler {
  begin(): void;
  put(object: StoredObject): void;
  remove(object: StoredObject): void;
  synced(): void;
}

export type Failure =
  /** The name is taken, or the object has changed since it was read. */
  | "conflict"
  /** The object, or its whole kind, does not exist. */
  | "missing"
  /** The store will not take this request: it is invalid or forbidden. */
  | "refused"
  /** No clear answer came. A write may or may not have landed. */
  | "unavailable";

export class StoreError extends Error {
  readonly failure: Failure;

  constructor(failure: Failure, message: string, options?: ErrorOptions) {
    super(message, options);
    this.failure = failure;
  }
}

export interface Container {
  namespace: string;
  pod: string;
  name: string;
}

export interface ExecOptions {
  signal: AbortSignal;
  /** Takes standard output as it comes. */
  onOutput(text: string): void;
}

export interface ExecResult {
  exitCode: number;
  /** Its end only. */
  stderr: string;
}

/** What only Kubernetes offers: a way into running containers. */
export interface Containers {
  exec(container: Container, command: string[], options: ExecOptions): Promise<ExecResult>;
  /** The last lines that it wrote, or with `previous` that it wrote before its last restart. */
  log(container: Container, previous: boolean): Promise<string>;
}

/** Where cluster state lives. Every method rejects with a StoreError. */
export interface Store {
  /** Whether something else, a kubelet, registers nodes. Where nothing does, each agent registers its own. */
  readonly registersNodes: boolean;
  /** The namespace for podwire's own namespaced objects. */
  readonly namespace: string;
  readonly containers?: Containers;
  /** Reads the latest version, never a cached one. */
  get(kind: Kind, ref: Ref): Promise<StoredObject | undefined>;
  /**
   * Lists, then watches until `signal` aborts (it resolves) or the changes can no longer be had in order (it
   * rejects). A handler that has been told of an object has been told of every older one that still exists.
   */
  listAndWatch(kind: Kind, filter: Filter, handler: WatchHandler, signal: AbortSignal): Promise<void>;
  /** Atomic: of several creations of one name, exactly one succeeds. */
  create(kind: Kind, object: StoredObject): Promise<StoredObject>;
  /** Compare-and-swap on `metadata.resourceVersion`. It leaves `status` as it is. */
  replace(kind: Kind, object: StoredObject): Promise<StoredObject>;
  patch(kind: Kind, ref: Ref, patch: Patch): Promise<StoredObject>;
  /** Deletes the object only if it is still at `resourceVersion`. */
  delete(kind: Kind, ref: Ref, resourceVersion: string): Promise<void>;
  close(): void;
}
