import { isPodLink } from "@podwire/shared/contracts/marks";
import { type Link, listLinks } from "@podwire/shared/netlink/link";
import type { Request } from "@podwire/shared/netlink/message";
import type { Netlink } from "@podwire/shared/netlink/socket";
import type { DesiredState, Scope } from "./desired-state.ts";

/** The kernel that a sync works on. */
export interface Target {
  netlink: Netlink;
  scope: Scope;
  sysctlDir: string;
  /** Where the host's earlier sysctls are noted, for `podwire cleanup`. */
  recordDir: string;
}

/** The host as it was when its links were last listed. */
export interface Host extends Target {
  links: Map<string, Link>;
  /** By name, the links that the desired state puts in a group. */
  ports: Set<string>;
  /** The indexes of the links whose permanent neighbours and FDB entries are the scope's. */
  ownLinks: number[];
  isPodLink(index: number | undefined): boolean;
}

export function readHost(target: Target, desired: DesiredState[]): Host {
  const all = listLinks(target.netlink);
  const podLinks = new Set<unknown>(all.filter(({ name }) => isPodLink(name)).map(({ index }) => index));
  // A port with no group is one of the node's own interfaces, and keeps its neighbours.
  const ports = new Set(
    desired.flatMap((state) => state.ports ?? []).flatMap(({ name, group }) => (group ? name : [])),
  );
  const tunnels = desired.flatMap((state) => state.tunnels ?? []).map(({ name }) => name);
  const isOwn = ({ name }: Link): boolean => ports.has(name) || tunnels.includes(name) || target.scope.ownsDevice(name);
  return {
    ...target,
    links: new Map(all.map((link) => [link.name, link])),
    ports,
    ownLinks: all.filter(isOwn).map(({ index }) => index),
    isPodLink: (index) => podLinks.has(index),
  };
}

/** One step from what the kernel has towards what it should have. */
export interface Change {
  kind: string;
  /** What is the matter with the object. */
  state: "missing" | "different" | "stale";
  /** Such as "route 10.244.1.0/24". */
  object: string;
  /** The name of the link, or the number of the routing table, that it is part of. */
  owner?: string | number;
  /** Present where no pod can work without it: what to check if the kernel refuses. */
  advice?: string;
  /** Sent in order; or a function, for what netlink cannot do. */
  remedy: Request[] | (() => void);
}

/** Compares what should exist with the kernel or, given `assumed`, with that. It changes nothing. */
export type Kind = (host: Host, desired: DesiredState[], assumed?: DesiredState[]) => Change[];

/** A kind of object that the kernel lists, and tells apart by a key. */
export interface Listed<T> {
  name: string;
  /** Leaves out those whose link does not exist. */
  wanted(state: DesiredState, host: Host): T[];
  /** Only those that podwire made. Where there are thousands, it holds on to none that fails `isAmiss`. */
  list(host: Host, isAmiss: (object: T) => boolean): T[];
  key(object: T): string;
  describe(object: T): string;
  ownerOf?(object: T): Change["owner"];
  matches(actual: T, wanted: T): boolean;
  put(wanted: T, actual: T | undefined): Request[];
  /** Undefined for one that is not the agent's to remove. */
  remove(actual: T, host: Host): Request | undefined;
  /** Whether new objects are made before stale ones go. */
  overlap?: true;
}

export function listedKind<T>(kind: Listed<T>): Kind {
  return (host, desired, assumed) => {
    // Of two objects with one key, the later counts.
    const wanted = new Map<string, T>();
    for (const state of desired) for (const object of kind.wanted(state, host)) wanted.set(kind.key(object), object);
    const present = new Set<T>();
    const isAmiss = (actual: T): boolean => {
      const object = wanted.get(kind.key(actual));
      if (object) present.add(object);
      return !object || !kind.matches(actual, object);
    };
    const listed = assumed?.flatMap((state) => kind.wanted(state, host)) ?? kind.list(host, isAmiss);
    const amiss = new Map(listed.filter(isAmiss).map((actual) => [kind.key(actual), actual]));

    const puts: Change[] = [];
    for (const [key, object] of wanted) {
      if (amiss.has(key) || !present.has(object)) puts.push(new Put(kind, object, amiss.get(key)));
    }
    const removals: Change[] = [];
    for (const [key, object] of amiss) {
      const removal = !wanted.has(key) && kind.remove(object, host);
      if (!removal) continue;
      const owner = kind.ownerOf?.(object);
      removals.push({ kind: kind.name, state: "stale", object: kind.describe(object), owner, remedy: [removal] });
    }
    return kind.overlap ? [...puts, ...removals] : [...removals, ...puts];
  };
}

/**
 * A change that adds or corrects an object. It is described and encoded only on demand, since a first sync has tens of
 * thousands.
 */
class Put<T> implements Change {
  readonly #kind: Listed<T>;
  readonly #wanted: T;
  readonly #actual: T | undefined;

  constructor(kind: Listed<T>, wanted: T, actual: T | undefined) {
    this.#kind = kind;
    this.#wanted = wanted;
    this.#actual = actual;
  }

  get kind(): string {
    return this.#kind.name;
  }

  get state(): Change["state"] {
    return this.#actual ? "different" : "missing";
  }

  get object(): string {
    return this.#kind.describe(this.#wanted);
  }

  get owner(): Change["owner"] {
    return this.#kind.ownerOf?.(this.#wanted);
  }

  get remedy(): Request[] {
    return this.#kind.put(this.#wanted, this.#actual);
  }
}

export function sameValue<T extends { equals(other: T): boolean }>(a: T | undefined, b: T | undefined): boolean {
  return a && b ? a.equals(b) : a === b;
}
