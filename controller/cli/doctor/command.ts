import type { Command } from "commander";
import { readingCommand } from "../cluster/command.ts";
import type { Flags } from "../cluster/settings.ts";
import { Unanswered } from "../cluster/unanswered.ts";
import { type OutputOptions, report } from "../output/index.ts";

const DESCRIPTION = `Check this node, and give a remedy for each fault. It changes nothing, and needs root or the agent's container.
Its settings default to those of the agent that last ran here.
Exit codes: 0 if the node is healthy, 1 for a fault, 2 for bad input, 3 if no fault was found but a check could not run.`;

export function doctorCommand(): Command {
  return readingCommand("doctor", "agent", ["-o json", "--peer node-2"])
    .summary("check this node, and give a remedy for each fault")
    .description(DESCRIPTION)
    .option("--peer <node>", "probe only this peer")
    .action(async (flags: Flags & OutputOptions & { peer?: string }) => {
      const { diagnose } = await import("./diagnose.ts");
      const { diagnosisAsLines } = await import("./render.ts");
      const diagnosis = await diagnose(flags, flags.peer);
      await report(flags, diagnosis, () => diagnosisAsLines(diagnosis));
      if (diagnosis.findings.length > 0) process.exitCode = 1;
      else if (diagnosis.unchecked.length > 0)
        throw new Unanswered("no fault was found, but not every check could run");
    });
}
