import { isPodLink } from "@podwire/shared/contracts/marks";
import { type Link, listLinks } from "@podwire/shared/netlink/link";
import type { Request } from "@podwire/shared/netlink/message";
import type { Netlink } from "@podwire/shared/netlink/socket";
import type { Wiring } from "./wiring.ts";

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
export type Kind = (host: Host, desired: Wiring[], assumed?: Wiring[]) => Change[];

/** A kind of object that the kernel lists, and tells apart by a key. */
export interface Listed<T> {
  name: string;
  /** Leaves out those whose link does not exist. */
  wanted(wiring: Wiring, host: Host): T[];
  /** Only those that podwire made. */
  list(host: Host): T[];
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
    const byKey = (objects: T[]): Map<string, T> => new Map(objects.map((object) => [kind.key(object), object]));
    const wantedBy = (all: Wiring[]): T[] => all.flatMap((wiring) => kind.wanted(wiring, host));
    const wanted = byKey(wantedBy(desired));
    const actual = byKey(assumed ? wantedBy(assumed) : kind.list(host));
    const change = (state: Change["state"], object: T, remedy: Request[]): Change => {
      return { kind: kind.name, state, object: kind.describe(object), remedy };
    };
    const puts: Change[] = [];
    const removals: Change[] = [];
    for (const [key, object] of wanted) {
      const found = actual.get(key);
      if (found && kind.matches(found, object)) continue;
      puts.push(change(found ? "different" : "missing", object, kind.put(object, found)));
    }
    for (const [key, object] of actual) {
      const removal = !wanted.has(key) && kind.remove(object, host);
      if (removal) removals.push(change("stale", object, [removal]));
    }
    return kind.overlap ? [...puts, ...removals] : [...removals, ...puts];
  };
  return Object.assign(compare, { varied: (parts: Partial<Listed<T>>) => listedKind({ ...kind, ...parts }) });
}

export function sameValue<T extends { equals(other: T): boolean }>(a: T | undefined, b: T | undefined): boolean {
  return a && b ? a.equals(b) : a === b;
}
