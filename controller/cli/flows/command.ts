import { type Command, Option } from "commander";
import { readingCommand, repeated } from "../cluster/command.ts";
import type { FlowsOptions } from "./run.ts";

const DESCRIPTION = `Show the connections that NetworkPolicy has denied, or in audit mode would have, with the policy that decided.
Exit codes: 0 if every node answered, 2 for bad input, 3 if one did not.`;
const EXAMPLES = ["--pod shop/web", "--verdict allowed --follow", "-n shop --suggest | kubectl apply -f -"];

export function flowsCommand(): Command {
  return readingCommand("flows", "client", EXAMPLES)
    .summary("show the connections that NetworkPolicy has denied")
    .description(DESCRIPTION)
    .option("--pod <namespace/name>", "only those from or to this pod")
    .option("-n, --namespace <name>", "only those from or to this namespace")
    .option("--node <name>", "ask only this node; it may be repeated", repeated)
    .option("--verdict <verdict>", "allowed, denied or audit; it may be repeated (default: denied and audit)", repeated)
    .option("-f, --follow", "then keep printing new ones")
    .addOption(new Option("--suggest", "print NetworkPolicies that allow what audit mode has seen").conflicts("follow"))
    .addOption(new Option("--relay <request>", "pass a request to this node's agent, and its answer back").hideHelp())
    .action(async (options: FlowsOptions) => (await import("./run.ts")).runFlows(options));
}
