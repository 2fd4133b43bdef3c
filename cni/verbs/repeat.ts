import { existsSync } from "node:fs";
import { CniError, CODE } from "../protocol/errors.ts";
import type { AddressStore, Transaction } from "../store/store.ts";

/**
 * Makes room for an ADD of an attachment that is still recorded, as when a runtime restarts a container without a
 * DEL. The earlier allocation goes unless it still serves another namespace.
 */
export function retireEarlier(store: AddressStore, transaction: Transaction, key: string, netns: string): void {
  const earlier = transaction.detailsOf(key);
  // The kernel removes a dead namespace's veth only after a delay.
  const replaced = earlier?.netns !== undefined && (earlier.netns === netns || !existsSync(earlier.netns));
  if (!replaced && !store.witness.isDead(key, () => earlier)) {
    const message = "this container id and interface are already attached in another namespace";
    throw new CniError(CODE.interfaceExists, message, "Send DEL first.");
  }
  store.witness.dismantle(key, transaction.entries.allocations.get(key) ?? []);
  transaction.free(key);
}
