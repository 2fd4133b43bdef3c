import { isPodLink } from "@podwire/shared/contracts/marks";
import { type Link, listLinks } from "@podwire/shared/netlink/link";
import type { Request } from "@podwire/shared/netlink/message";
import type { Netlink } from "@podwire/shared/netlink/socket";
import type { DesiredState } from "./desired-state.ts";

/** The host as it was when its links were last listed. */
export class Host {
  readonly netlink: Netlink;
  readonly sysctlDir: string;
  readonly links: Map<string, Link>;
  readonly #podLinks: Set<number | undefined>;

  constructor(netlink: Netlink, sysctlDir: string) {
    this.netlink = netlink;
    this.sysctlDir = sysctlDir;
    const links = listLinks(netlink);
    this.links = new Map(links.map((link) => [link.name, link]));
    this.#podLinks = new Set(links.filter(({ name }) => isPodLink(name)).map(({ index }) => index));
  }

  isPodLink(index: number | undefined): boolean {
    return this.#podLinks.has(index);
  }
}

/** One step from what the kernel has towards what it should have. */
export interface Change {
  kind: string;
  /** What is the matter with the object. */
  state: "missing" | "different" | "stale";
  /** Such as "route 10.244.1.0/24". */
  object: string;
  /** Sent in order; or a function, for what netlink cannot do. */
  remedy: Request[] | (() => void);
}

/** Compares what should exist with the kernel or, given `assumed`, with that. It changes nothing. */
export type Kind = (host: Host, desired: DesiredState[], assumed?: DesiredState[]) => Change[];

/** A kind of object that the kernel lists, and tells apart by a key. */
export interface Listed<T> {
  name: string;
  /** Leaves out those whose link does not exist. */
  wanted(wiring: DesiredState, host: Host): T[];
  /** Only those that podwire made. Where there are thousands, it holds on to none that fails `isAmiss`. */
  list(host: Host, isAmiss: (object: T) => boolean): T[];
  key(object: T): string;
  describe(object: T): string;
  matches(actual: T, wanted: T): boolean;
  put(wanted: T, actual: T | undefined): Request[];
  /** Undefined for one that is not the agent's to remove. */
  remove(actual: T, host: Host): Request | undefined;
  /** Whether new objects are made before stale ones go. */
  overlap?: true;
}

/** `varied` gives the same kind for another owner's objects. */
export function listedKind<T>(kind: Listed<T>): Kind & { varied(parts: Partial<Listed<T>>): Kind } {
  const compare: Kind = (host, desired, assumed) => {
    // Of two objects with one key, the later counts.
    const wanted = new Map<string, T>();
    for (const wiring of desired) for (const object of kind.wanted(wiring, host)) wanted.set(kind.key(object), object);
    const present = new Set<T>();
    const isAmiss = (actual: T): boolean => {
      const object = wanted.get(kind.key(actual));
      if (object) present.add(object);
      return !object || !kind.matches(actual, object);
    };
    const listed = assumed?.flatMap((wiring) => kind.wanted(wiring, host)) ?? kind.list(host, isAmiss);
    const amiss = new Map(listed.filter(isAmiss).map((actual) => [kind.key(actual), actual]));

    const puts: Change[] = [];
    for (const [key, object] of wanted) {
      if (amiss.has(key) || !present.has(object)) puts.push(new Put(kind, object, amiss.get(key)));
    }
    const removals: Change[] = [];
    for (const [key, object] of amiss) {
      const removal = !wanted.has(key) && kind.remove(object, host);
      if (removal) removals.push({ kind: kind.name, state: "stale", object: kind.describe(object), remedy: [removal] });
    }
    return kind.overlap ? [...puts, ...removals] : [...removals, ...puts];
  };
  return Object.assign(compare, { varied: (parts: Partial<Listed<T>>) => listedKind({ ...kind, ...parts }) });
}

/** Worded and encoded only on demand, since a first sync has tens of thousands. */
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

  get remedy(): Request[] {
    return this.#kind.put(this.#wanted, this.#actual);
  }
}

export function sameValue<T extends { equals(other: T): boolean }>(a: T | undefined, b: T | undefined): boolean {
  return a && b ? a.equals(b) : a === b;
}
