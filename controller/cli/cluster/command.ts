import { Command, Option } from "commander";
import { defaultOf, flagOf, type Role, SETTINGS, settingsOf } from "../../config/table.ts";
import { outputOption } from "../output/index.ts";

/** A command that reads the cluster, with the settings of `role` and the two flags that kubectl's users expect. */
export function readingCommand(name: string, role: Role, examples: string[], typed = name): Command {
  const command = new Command(name)
    .addOption(outputOption())
    .option("--kubeconfig <file>", "use this file instead of KUBECONFIG")
    .option("--context <name>", "use this context of the kubeconfig");
  if (!settingsOf(role).some(([key]) => key === "stateDir")) {
    command.option(`${flagOf("stateDir")} <dir>`, `${SETTINGS.stateDir.help} (default: ${SETTINGS.stateDir.default})`);
  }
  return withSettings(command, role, examples.join(`\n  podwire ${typed} `), typed);
}

/** Gives a command the flags of a role's settings, and an example of its arguments. */
export function withSettings(command: Command, role: Role, example: string, typed = command.name()): Command {
  command.option("--config <file>", "a YAML or JSON file of settings");
  for (const [key, setting] of settingsOf(role)) {
    const fallback = defaultOf(setting, role);
    const note = setting.required ? " (required)" : fallback ? ` (default: ${fallback})` : "";
    const option = new Option(`${flagOf(key)} <${setting.value}>`, `${setting.help}${note}`);
    // Commander would take --no-masquerade for the opposite of --masquerade.
    option.negate = false;
    if (setting.list) option.argParser((text, earlier?: string) => (earlier ? `${earlier},${text}` : text));
    command.addOption(option);
  }
  return command.addHelpText(
    "after",
    `
A setting such as --state-dir is also the variable PODWIRE_STATE_DIR and the config key stateDir.

Example:
  podwire ${typed} ${example}`,
  );
}

/** Collects the values of a flag that may be repeated. */
export const repeated = (text: string, earlier: string[] = []): string[] => [...earlier, text];
