// The entry point of the podwire binary. cli/ holds the commands: roles.ts starts the daemons, most other commands have
// a folder each, and cluster/ and output/ are what they share. Nothing imports cli/, apart from tests.

import { isUnexpected } from "@podwire/shared/system/errors";
import { hasCode } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import { CommanderError } from "commander";
import { UsageError } from "../config/usage-error.ts";
import { Unanswered } from "./cluster/unanswered.ts";
import { createProgram, errorLine } from "./program.ts";

const FAILED = 1;
const MISUSED = 2;
const UNANSWERED = 3;

// Ignore EPIPE: a reader such as `head` may leave before the output ends.
process.stdout.on("error", (error) => {
  if (!hasCode(error, "EPIPE")) process.exit(report(error));
});

createProgram()
  .parseAsync(process.argv.slice(2), { from: "user" })
  // Exit explicitly: a daemon that has failed may still hold sockets and timers.
  .catch((error: unknown) => process.exit(report(error)));

/** Prints one line, and returns the exit code. */
function report(error: unknown): number {
  // Commander has already printed its own message.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : MISUSED;
  process.stderr.write(errorLine(messageOf(error)));
  const isAnticipated = error instanceof UsageError || error instanceof Unanswered;
  if (!isAnticipated && isUnexpected(error)) console.error(error);
  if (error instanceof Unanswered) return UNANSWERED;
  return error instanceof UsageError ? MISUSED : FAILED;
}
