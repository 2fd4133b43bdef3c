import { type Command, Option } from "commander";
import { readingCommand } from "../cluster/command.ts";
import type { DoctorOptions } from "./run.ts";

const DESCRIPTION = `Check a node, and give a remedy for each fault. It changes nothing.
With --node or --all it runs in the agents' pods. Otherwise it checks this host, as root, with the settings of the agent that last ran here.
Exit codes: 0 if all is healthy, 1 for a fault, 2 for bad input, 3 if no fault was found but a check could not run.`;

export function doctorCommand(): Command {
  return readingCommand("doctor", "agent", ["--all", "--node node-1 --peer node-2", "-o json"])
    .summary("check a node, and give a remedy for each fault")
    .description(DESCRIPTION)
    .option("--node <name>", "check that node, through the API server")
    .addOption(new Option("--all", "check every node, through the API server").conflicts("node"))
    .option("--peer <node>", "probe only this peer")
    .action(async (options: DoctorOptions) => (await import("./run.ts")).runDoctor(options));
}
