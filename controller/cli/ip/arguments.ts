import { AddressError } from "@podwire/shared/ip";
import { InvalidArgumentError } from "commander";
import { UsageError } from "../../config/usage-error.ts";

/** A commander parser for a decimal number within bounds. */
export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^(0|[1-9]\d*)$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${least} to ${most}.`);
  };
}

/** Runs a command whose every address is the user's, so that a refused one is a mistake of usage. */
export async function blamingInput(run: () => Promise<void>): Promise<void> {
  try {
    await run();
  } catch (error) {
    throw error instanceof AddressError ? new UsageError(error.message, { cause: error }) : error;
  }
}
