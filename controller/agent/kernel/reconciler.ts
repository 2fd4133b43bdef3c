import type { Netlink } from "@podwire/shared/netlink/socket";
import { hasCode } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import { addresses } from "./addresses.ts";
import type { DesiredState } from "./desired-state.ts";
import { type Change, Host, type Kind } from "./kind.ts";
import { linkSettings, links, podSysctls } from "./links.ts";
import { neighbours } from "./neighbours.ts";
import { routes } from "./routes.ts";
import { rules } from "./rules.ts";

/** Each may depend on those before it. */
const KINDS: Kind[] = [links, linkSettings, podSysctls, addresses, neighbours, routes, rules];
/** Those that a peer's wiring holds. */
const PEER_KINDS: Kind[] = [neighbours, routes];

/** Few enough that their messages are garbage before the collector has to move them. */
const AT_ONCE = 64;

/** A change that was tried. */
export interface Attempt extends Change {
  failure?: string;
}

/** How the kernel differs from `desired`. */
export function differences(netlink: Netlink, sysctlDir: string, desired: DesiredState[]): Change[] {
  const host = new Host(netlink, sysctlDir);
  return KINDS.flatMap((kind) => kind(host, desired));
}

/** Brings the kernel to a desired state. An object that the kernel refuses stops no other. */
export class Reconciler {
  readonly #netlink: Netlink;
  readonly #sysctlDir: string;
  #host: Host | undefined;

  constructor(netlink: Netlink, sysctlDir: string) {
    this.#netlink = netlink;
    this.#sysctlDir = sysctlDir;
  }

  /** The index that a link had when the kernel was last read back. */
  indexOf(link: string): number | undefined {
    return this.#host?.links.get(link)?.index;
  }

  /**
   * Reads each kind back only after those before it are in place, since their changes can remove its objects. The
   * first kind makes the links.
   */
  converge(desired: DesiredState[], kinds = KINDS): Attempt[] {
    let host = new Host(this.#netlink, this.#sysctlDir);
    const attempts = kinds.flatMap((kind) => {
      const tried = this.#apply(kind(host, desired));
      if (kind === kinds[0] && tried.length > 0) host = new Host(this.#netlink, this.#sysctlDir);
      return tried;
    });
    this.#host = host;
    return attempts;
  }

  /** Puts some peers' wiring in place of that which they had, taking the kernel to hold the latter. */
  exchange(before: DesiredState[], after: DesiredState[]): Attempt[] {
    const host = this.#host ?? new Host(this.#netlink, this.#sysctlDir);
    return PEER_KINDS.flatMap((kind) => this.#apply(kind(host, after, before)));
  }

  #apply(changes: Change[]): Attempt[] {
    const attempts: Attempt[] = [];
    for (let start = 0; start < changes.length; start += AT_ONCE) {
      const batch = changes.slice(start, start + AT_ONCE).map((change) => ({ change, remedy: change.remedy }));
      const refused = this.#netlink.attempt(batch.flatMap(({ remedy }) => (Array.isArray(remedy) ? remedy : [])));
      for (const { change, remedy } of batch) {
        const error = Array.isArray(remedy)
          ? remedy.map((request) => refused.get(request)).find(Boolean)
          : thrownBy(remedy);
        const wasGone = change.state === "stale" && hasCode(error, "ESRCH", "ENOENT", "ENODEV", "EADDRNOTAVAIL");
        attempts.push(error && !wasGone ? Object.assign(change, { failure: messageOf(error) }) : change);
      }
    }
    return attempts;
  }
}

function thrownBy(action: () => void): unknown {
  try {
    return void action();
  } catch (error) {
    return error;
  }
}
