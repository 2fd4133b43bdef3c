import type { Address } from "@podwire/shared/ip";
import { CniError, CODE } from "../protocol/errors.ts";
import { type Usage, usageOf } from "../store/entries.ts";
import type { Details } from "../store/record.ts";
import type { AddressStore, Transaction } from "../store/store.ts";
import { type Candidates, type Choice, choose } from "./choose.ts";
import type { Pick } from "./pick.ts";

/** Thrown by `use` when the kernel already routes one of the addresses to something else. */
export class AddressInUse extends Error {
  readonly address: string;

  constructor(address: string) {
    super(`the host already has a route to ${address}`);
    this.address = address;
  }
}

export interface AllocationRequest<T> {
  key: string;
  details: Details;
  candidates(transaction: Transaction): Candidates;
  /** Whether an address is in use by something that the store has no record of. */
  isInUse?(address: Address): boolean;
  /** Configures the addresses in the kernel. If it throws, the allocation and its links are rolled back. */
  use(picks: Pick[]): T;
}

const WAIT_FOR_BLOCK_MS = 5000;
const POLL_MS = 100;

/** What an attempt needs before the next: a block from the agent, or a conntrack flush for the addresses it chose. */
type Attempt<T> = { value: T } | "block" | "flush";

/**
 * Allocates addresses and configures them, or leaves nothing behind. It waits briefly for the agent to lease a block.
 */
export async function allocate<T>(store: AddressStore, request: AllocationRequest<T>): Promise<T> {
  for (let waited = 0; ; ) {
    const outcome = await store.transaction((transaction) => {
      let attempted: Attempt<T> | undefined;
      try {
        attempted = attempt(store, transaction, request, waited);
        return attempted;
      } finally {
        if (attempted !== "block") transaction.stopWaiting(request.key);
      }
    });
    if (typeof outcome === "object") return outcome.value;
    if (outcome === "flush") {
      // Flush outside the lock, so that only this pod waits.
      await store.flushConntrack();
    } else {
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      waited += POLL_MS;
    }
  }
}

function attempt<T>(
  store: AddressStore,
  transaction: Transaction,
  { key, details, ...request }: AllocationRequest<T>,
  waited: number,
): Attempt<T> {
  const candidates = request.candidates(transaction);
  const refused: string[] = [];
  const decide = (): Choice => {
    const now = Date.now();
    return choose(candidates, usageAt(now, transaction, refused), now, waited < WAIT_FOR_BLOCK_MS);
  };
  // Garbage-collect before giving up, so that a runtime that never sent DEL costs no pod its address.
  let mayCollect = waited === 0 || waited >= WAIT_FOR_BLOCK_MS;
  if (candidates.required.length > 0) transaction.collect();
  for (;;) {
    const choice = decide();
    if (!choice.picks) {
      const collected = mayCollect && transaction.collect().length > 0;
      mayCollect = false;
      if (collected) continue;
      if (!choice.awaited) throw shortageOf(candidates, refused, transaction);
      if (choice.awaited.pool) transaction.startWaiting(key, choice.awaited.pool);
      return "block";
    }
    const inUse = choice.picks.filter(({ address }) => request.isInUse?.(address));
    refused.push(...inUse.map(({ address }) => address.toString()));
    if (inUse.length > 0) continue;
    const addresses = choice.picks.map(({ address }) => address.toString());
    if (unflushedIn(transaction).some((address) => addresses.includes(address))) return "flush";
    try {
      transaction.put({ key, addresses, details });
      return { value: request.use(choice.picks) };
    } catch (error) {
      // Tear down before discarding the record: if the kernel refuses, the addresses stay allocated until DEL succeeds.
      store.liveness.dismantle(key);
      transaction.discard(key);
      if (!(error instanceof AddressInUse)) throw error;
      refused.push(error.address);
      transaction.recover();
    }
  }
}

const unflushedIn = ({ entries }: Transaction): string[] => entries.unflushed.flatMap(({ addresses }) => addresses);

/** An address that awaits its conntrack flush counts as freed in the future, so it is the last to be chosen. */
function usageAt(now: number, transaction: Transaction, refused: string[]): Usage {
  const usage = usageOf(transaction.entries);
  for (const address of refused) usage.taken.add(address);
  for (const address of unflushedIn(transaction)) usage.freedAt.set(address, now + (usage.freedAt.get(address) ?? 1));
  return usage;
}

function shortageOf({ shortage }: Candidates, refused: string[], transaction: Transaction): CniError {
  const { taken } = usageOf(transaction.entries);
  const foreign = refused.filter((address) => !taken.has(address));
  if (foreign.length === 0) return new CniError(CODE.tryAgain, shortage.message, shortage.details);
  const message = `${shortage.message}: ${foreign.length} in use outside podwire, such as ${foreign[0]}`;
  return new CniError(CODE.tryAgain, message, `Restart the pods of any earlier network. ${shortage.details}`);
}
