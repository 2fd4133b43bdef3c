import { CniError, CODE } from "../protocol/errors.ts";
import type { AddressStore, Transaction } from "../store/store.ts";
import { addressesIn } from "../wiring/pod-namespace.ts";

/**
 * Makes room for an ADD of an attachment that is still recorded, as when a runtime restarts a container without a
 * DEL. The earlier allocation goes unless its addresses may still be in use.
 */
export function retireEarlier(store: AddressStore, transaction: Transaction, key: string): void {
  const earlier = transaction.detailsOf(key);
  const addresses = transaction.entries.allocations.get(key) ?? [];
  // Check the namespace first, because the kernel removes a dead one's veth only after a delay.
  const unused = earlier?.netns !== undefined && !addressesIn(earlier.netns).some((held) => addresses.includes(held));
  if (!unused && !store.liveness.isDead(key, () => earlier)) {
    const message = `this container id and interface already hold ${addresses.join(",")}`;
    throw new CniError(CODE.interfaceExists, message, "Send DEL first.");
  }
  store.liveness.dismantle(key);
  transaction.free(key);
}
