import { Command, Option } from "commander";
import { readingCommand, repeated } from "../cluster/command.ts";
import type { Flags } from "../cluster/settings.ts";
import type { MigrateOptions } from "./run.ts";

const DESCRIPTION = `Take over a running flannel cluster, with no pod restarted. With no option it prints the plan, and changes nothing.
All progress is kept in the cluster, so it can be stopped and run again from anywhere.
Exit codes: 0 if it is done or can be, 1 if something is in the way or a check failed, 2 for bad input, 3 if the cluster cannot be read.`;

export function migrateCommand(): Command {
  const actions = [
    new Option("--node <name>", "convert that node").argParser(repeated),
    new Option("--all", "convert every node, one at a time"),
    new Option("--hand-back <node>", "give a converted node back to flannel").argParser(repeated),
    new Option("--finish", "move to podwire's own paths, and remove flannel for good"),
  ];
  const flannel = readingCommand("flannel", "client", ["", "--node node-1", "--all", "--finish"], "migrate flannel")
    .summary("take over from flannel")
    .description(DESCRIPTION);
  const names = actions.map((option) => option.attributeName());
  for (const option of actions)
    flannel.addOption(option.conflicts(names.filter((name) => name !== option.attributeName())));
  flannel
    .option("--flanneld-stopped", "say that you have stopped flanneld on those nodes, where it is no DaemonSet")
    .action(async (options: MigrateOptions & Flags) => (await import("./run.ts")).runMigrate(options));
  return new Command("migrate")
    .summary("take over from another pod network, with no pod restarted")
    .addHelpText("after", "\nExample:\n  podwire migrate flannel")
    .addCommand(flannel);
}
