// Each network has an address store of its own, apart from the default network's.

import { readdirSync } from "node:fs";
import { podLinkName } from "@podwire/shared/contracts/marks";
import type { Link } from "@podwire/shared/netlink/link";
import { deleteRule } from "@podwire/shared/netlink/rule";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { unless } from "@podwire/shared/system/libc";
import { allocationsIn } from "../store/history.ts";
import { directoriesOf, networksDirectory, storesDirectory } from "../store/layout.ts";
import type { Details } from "../store/record.ts";
import { AddressStore, type Transaction } from "../store/store.ts";
import { formatAlias, parseAlias } from "../wiring/alias.ts";
import { linkLiveness } from "../wiring/liveness.ts";
import { rulesFor } from "./host-end.ts";
import { removeTap } from "./tap.ts";

/** Who made an attachment. A DEL or a GC finds it by this alone, and never finds another maker's. */
export interface Owner {
  /** The name of the network config. */
  config: string;
  containerId: string;
  /** Empty for an attachment that came with the pod's default one. */
  ifname: string;
}

export function keyOf(network: string, { config, containerId, ifname }: Owner): string {
  return podLinkName(`${config}/${network}`, containerId, ifname);
}

/**
 * The network's name in link aliases. No config's name has a slash, so the default network never claims such a link.
 */
const inAlias = (network: string): string => `networks/${network}`;

export const aliasFor = (network: string, addresses: string[], details: Details): string =>
  formatAlias(inAlias(network), addresses, details);

export const belongsTo = ({ alias }: Link, network: string): boolean =>
  parseAlias(inAlias(network), alias) !== undefined;

/** Opens a Network's address store. It needs no conntrack flush, since a Network's traffic is never tracked. */
export function openNetworkStore(stateDir: string, name: string, host: Netlink): AddressStore {
  // Table 0 matches any.
  const rulesOf = (key: string) => rulesFor(key, 0, [4, 6]).map((rule) => deleteRule({ ...rule, priority: undefined }));
  return new AddressStore({ name, stateDir: networksDirectory(stateDir) }, linkLiveness(host, inAlias(name), rulesOf));
}

/** Whether a store has a record of an attachment. It takes no lock, so a frozen store holds up only its own pods. */
export function knows(store: AddressStore, key: string): boolean {
  const { allocations, waiting } = store.peek();
  return allocations.has(key) || waiting.some((entry) => entry.key === key);
}

/** The networks that have a store on this node. */
export function storedNetworks(stateDir: string): string[] {
  return unless(["ENOENT", "ENOTDIR"], () => readdirSync(storesDirectory(networksDirectory(stateDir)))) ?? [];
}

/** Tears down an attachment, and says whether there was one. A TAP can outlive its record, so pass `netns` if known. */
export async function release(store: AddressStore, key: string, netns?: string): Promise<boolean> {
  const lookUp = (transaction: Transaction): Details | undefined => {
    transaction.stopWaiting(key);
    return transaction.entries.allocations.has(key) ? (transaction.detailsOf(key) ?? {}) : undefined;
  };
  const isPresent = knows(store, key) || !store.liveness.isDead(key, () => undefined);
  const found = isPresent ? await store.ifStored(lookUp) : undefined;
  const path = netns || found?.netns;
  const hadTap = path ? removeTap(path, key).length > 0 : false;
  if (!found && store.liveness.isDead(key, () => undefined)) return hadTap;
  await store.release(key);
  return true;
}

/** Removes every TAP, and lists them. They are the only objects of podwire's that outlive the host's links. */
export function removeTaps(stateDir: string): string[] {
  return storedNetworks(stateDir)
    .flatMap((name) => allocationsIn(directoriesOf({ name, stateDir: networksDirectory(stateDir) }).current))
    .flatMap(({ key, details: { netns } }) =>
      netns ? removeTap(netns, key).map((tap) => `link ${tap} in ${netns}`) : [],
    );
}
