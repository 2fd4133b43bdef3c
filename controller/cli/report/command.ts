import { type Command, Option } from "commander";
import { readingCommand, repeated } from "../cluster/command.ts";
import type { ReportOptions } from "./run.ts";

const DESCRIPTION = `Write one archive for a bug report: the cluster's addresses and policies, podwire's logs and Events, and each node's own view.
It reads no Secret, and blanks whatever looks like a token or a key. It does hold names and addresses.
Exit codes: 0 if it was written, 1 if it could not be, 2 for bad input, 3 if the cluster cannot be read.`;

export function reportCommand(): Command {
  return readingCommand("report", "client", ["--node node-1 --file bug.tar.gz"])
    .summary("write an archive for a bug report")
    .description(DESCRIPTION)
    .option("--file <path>", "where to write it (default: podwire-report-TIME.tar.gz)")
    .option(
      "--node <name>",
      "look inside this node; it may be repeated (default: 20, those with problems first)",
      repeated,
    )
    .addOption(new Option("--this-node", "print this node's part as JSON").hideHelp())
    .action(async (options: ReportOptions) => (await import("./run.ts")).runReport(options));
}
