// What an agent has promised about its leases. It is written before the controller is told, so a restart keeps them.
import { decodeJson } from "@podwire/cni";
import { prefixText } from "@podwire/shared/contracts/schemas";
import { readIfPresent, writeIfChanged } from "@podwire/shared/system/atomic-file";
import * as z from "zod/mini";

const ledgerSchema = z.object({
  version: z.literal(1),
  /** Leases whose addresses pods may have been given. */
  held: z.array(z.object({ id: z.string(), cidr: prefixText(), emptySince: z.optional(z.number()) })),
  /** Leases that will never be used again, for as long as a block still carries them. */
  released: z.array(z.string()),
});

export type Ledger = z.output<typeof ledgerSchema>;

export const EMPTY_LEDGER: Ledger = { version: 1, held: [], released: [] };

const fileIn = (storeDirectory: string): string => `${storeDirectory}/ledger.json`;

export function readLedger(storeDirectory: string): Ledger | undefined {
  return decodeJson(ledgerSchema, readIfPresent(fileIn(storeDirectory)) ?? "");
}

export function writeLedger(storeDirectory: string, ledger: Ledger): void {
  writeIfChanged(fileIn(storeDirectory), `${JSON.stringify(ledger)}\n`);
}
