import type { Transaction } from "@podwire/cni";
import type { Leases } from "@podwire/shared/contracts/leases";
import { type Decision, decideLeases } from "./decide.ts";
import type { IpamInput } from "./input.ts";
import { writeLedger } from "./ledger.ts";

/**
 * Decides a store's leases and writes them, for the default network and for each Network. `leases.json` goes first, so
 * a block is closed to pods before the ledger says that it was given back, wherever a crash comes. The caller sends the
 * report last, unlocked.
 */
export function commitLeases(
  transaction: Transaction,
  directory: string,
  input: IpamInput,
  ofNode: Pick<Leases, "held" | "sources"> = {},
): Decision {
  let decision = decideLeases(input);
  // Giving a block back cannot be undone, so the kernel must agree that it is empty.
  const givesBack = decision.ledger.released.some((id) => !input.ledger.released.includes(id));
  if (givesBack && transaction.recover().length > 0) decision = decideLeases(input);
  transaction.writeLeases({ ...decision.leases, ...ofNode });
  writeLedger(directory, decision.ledger);
  return decision;
}
