// Compares desired state with the kernel, and sends the changes. An object that the kernel refuses stops no other.

import type { Netlink } from "@podwire/shared/netlink/socket";
import { hasCode } from "@podwire/shared/system/libc";
import type { Logger } from "../../runtime/log.ts";
import { addresses } from "./addresses.ts";
import type { DesiredState } from "./desired-state.ts";
import { forwarding } from "./forwarding.ts";
import { type Change, type Host, type Kind, readHost, type Target } from "./kind.ts";
import { linkSettings, links, ports } from "./links.ts";
import { ndpProxies, neighbours, staticMacs } from "./neighbours.ts";
import { routes } from "./routes.ts";
import { rules } from "./rules.ts";
import { wireguard } from "./wireguard.ts";

/** The kinds of kernel object, in the order that they are applied. Each may depend on those before it. */
const KINDS: Kind[] = [
  links,
  linkSettings,
  wireguard,
  ports,
  addresses,
  neighbours,
  staticMacs,
  ndpProxies,
  routes,
  rules,
];
/** The kinds that a peer's state holds. */
const PEER_KINDS: Kind[] = [wireguard, neighbours, routes];
/** Changes in one netlink batch: few enough that their messages are garbage before the collector has to move them. */
const BATCH_SIZE = 64;

/** A change that was tried. */
export interface Attempt extends Change {
  /** Why the kernel refused it. */
  error?: unknown;
}

/** How the kernel differs from `desired`, forwarding aside. It changes nothing. */
export function differences(target: Target, desired: DesiredState[]): Change[] {
  const host = readHost(target, desired);
  return KINDS.flatMap((kind) => kind(host, desired));
}

/**
 * A full resync. It lists each kind only after those before it are in place, since their changes can remove its
 * objects.
 */
export function applyAll(target: Target, desired: DesiredState[]): { host: Host; attempts: Attempt[] } {
  let host = readHost(target, desired);
  const attempts = [...KINDS, forwarding].flatMap((kind) => {
    const tried = send(target.netlink, kind(host, desired));
    if (kind === links && tried.length > 0) host = readHost(target, desired);
    return tried;
  });
  return { host, attempts };
}

/** Replaces some peers' state incrementally. It lists nothing, and assumes that the kernel holds `before`. */
export function applyDifference(host: Host, before: DesiredState[], after: DesiredState[]): Attempt[] {
  return PEER_KINDS.flatMap((kind) => send(host.netlink, kind(host, after, before)));
}

/** Sets up some links' sysctls and NDP proxies, and touches nothing else. A link that has gone is passed over. */
export function applySettings(
  netlink: Netlink,
  sysctlDir: string,
  desired: Pick<DesiredState, "podLinks" | "proxies">,
): void {
  const scope = { nftablesTable: "", ownsDevice: () => false, ownsRoutingTable: () => false };
  const host = readHost({ netlink, sysctlDir, scope, recordDir: "" }, []);
  const attempts = [linkSettings, ndpProxies].flatMap((kind) => send(netlink, kind(host, [desired])));
  for (const { error } of attempts) if (error && !hasCode(error, "ENODEV", "ENOENT")) throw error;
}

function send(netlink: Netlink, changes: Change[]): Attempt[] {
  const attempts: Attempt[] = [];
  for (let start = 0; start < changes.length; start += BATCH_SIZE) {
    const batch = changes.slice(start, start + BATCH_SIZE).map((change) => ({ change, remedy: change.remedy }));
    const refused = netlink.attempt(batch.flatMap(({ remedy }) => (Array.isArray(remedy) ? remedy : [])));
    for (const { change, remedy } of batch) {
      const error = Array.isArray(remedy)
        ? remedy.map((request) => refused.get(request)).find(Boolean)
        : thrownBy(remedy);
      const wasGone = change.state === "stale" && hasCode(error, "ESRCH", "ENOENT", "ENODEV", "EADDRNOTAVAIL");
      attempts.push(error && !wasGone ? Object.assign(change, { error }) : change);
    }
  }
  return attempts;
}

function thrownBy(action: () => void): unknown {
  try {
    return void action();
  } catch (error) {
    return error;
  }
}

const VERBS = { missing: "added", different: "corrected", stale: "removed" };
const MAX_LOGGED = 5;

/** Logs one line for all changes that succeeded, such as "added route 10.244.1.0/24". */
export function logChanges(log: Logger, attempts: Attempt[]): void {
  const made = attempts.filter(({ error }) => !error);
  if (made.length === 0) return;
  const first = made.slice(0, MAX_LOGGED).map(({ state, object }) => `${VERBS[state]} ${object}`);
  const rest = made.length - first.length;
  log.info({ changes: made.length }, first.join(", ") + (rest > 0 ? `, and made ${rest} more changes` : ""));
}
