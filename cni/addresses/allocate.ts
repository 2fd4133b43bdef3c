import { CniError, CODE } from "../protocol/errors.ts";
import { usageOf } from "../store/entries.ts";
import type { Details } from "../store/record.ts";
import type { AddressStore, Transaction } from "../store/store.ts";
import { type Choice, choose, type Supply } from "./choose.ts";
import type { Pick } from "./pick.ts";

/** Thrown by `use` when the kernel already routes one of the addresses to something else. */
export class AddressInUse extends Error {
  readonly address: string;

  constructor(address: string) {
    super(`the host already has a route to ${address}`);
    this.address = address;
  }
}

export interface Order<T> {
  key: string;
  details: Details;
  supply(transaction: Transaction): Supply;
  /** Puts the addresses to use. If it throws, they are given back and the witness takes apart what it made. */
  use(picks: Pick[]): T;
}

const WAIT_FOR_BLOCK_MS = 5000;
const POLL_MS = 100;

/** Takes addresses and uses them, or leaves nothing behind. It waits a little for a block that is on its way. */
export async function allocate<T>(store: AddressStore, order: Order<T>): Promise<T> {
  for (let waited = 0; ; waited += POLL_MS) {
    const done = await store.transaction((transaction) => {
      let stillWaiting = false;
      try {
        const outcome = attempt(store, transaction, order, waited);
        stillWaiting = !outcome;
        return outcome;
      } finally {
        if (!stillWaiting) transaction.stopWaiting(order.key);
      }
    });
    if (done) return done.value;
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

function attempt<T>(
  store: AddressStore,
  transaction: Transaction,
  { key, details, ...order }: Order<T>,
  waited: number,
): { value: T } | undefined {
  const supply = order.supply(transaction);
  const refused: string[] = [];
  const decide = (): Choice => {
    const usage = usageOf(transaction.entries);
    for (const address of refused) usage.taken.add(address);
    return choose(supply, usage, Date.now(), waited < WAIT_FOR_BLOCK_MS);
  };
  // A runtime that never sent DEL must not cost a pod its address, so look for the dead before giving up.
  let mayCollect = waited === 0 || waited >= WAIT_FOR_BLOCK_MS;
  if (supply.required.length > 0) transaction.collect();
  for (;;) {
    const choice = decide();
    if (!choice.picks) {
      const collected = mayCollect && transaction.collect().length > 0;
      mayCollect = false;
      if (collected) continue;
      if (!choice.awaited) throw new CniError(CODE.tryAgain, supply.shortage.message, supply.shortage.details);
      if (choice.awaited.pool) transaction.startWaiting(key, choice.awaited.pool);
      return undefined;
    }
    try {
      transaction.put({ key, addresses: choice.picks.map(({ address }) => address.toString()), details });
      return { value: order.use(choice.picks) };
    } catch (error) {
      // In this order: should the kernel refuse, the addresses stay recorded until DEL succeeds.
      store.witness.dismantle(key);
      transaction.discard(key);
      if (!(error instanceof AddressInUse)) throw error;
      refused.push(error.address);
      transaction.recover();
    }
  }
}
