import { Command } from "commander";
import { flagOf, type Role, SETTINGS, settingsOf } from "../../config/table.ts";
import { outputOption } from "../output/index.ts";
import { withSettings } from "../roles.ts";

/** A command that reads the cluster, with the settings of `role` and the two flags that kubectl's users expect. */
export function readingCommand(name: string, role: Role, examples: string[]): Command {
  const command = new Command(name)
    .addOption(outputOption())
    .option("--kubeconfig <file>", "use this file instead of KUBECONFIG")
    .option("--context <name>", "use this context of the kubeconfig");
  if (!settingsOf(role).some(([key]) => key === "stateDir")) {
    command.option(`${flagOf("stateDir")} <dir>`, `${SETTINGS.stateDir.help} (default: ${SETTINGS.stateDir.default})`);
  }
  return withSettings(command, role, examples.join(`\n  podwire ${name} `));
}
