// The commands that tell of podwire itself.

import { Argument, Command } from "commander";
import { VERSION } from "../api/version.ts";
import { SHELLS } from "./completion.ts";
import { type OutputOptions, outputOption, printLines, report } from "./output/index.ts";

export function versionCommand(): Command {
  return new Command("version")
    .description("show this executable's version; podwire status shows the cluster's")
    .addOption(outputOption())
    .addHelpText("after", "\nExample:\n  podwire version -o json")
    .action((options: OutputOptions) => {
      const about = { version: VERSION, node: process.versions.node, platform: `${process.platform}/${process.arch}` };
      return report(options, about, () => [`podwire ${about.version} (Node.js ${about.node}, ${about.platform})`]);
    });
}

export function completionCommand(): Command {
  return new Command("completion")
    .description("print a script that completes commands and flags in a shell")
    .addArgument(new Argument("<shell>").choices(Object.keys(SHELLS)))
    .addHelpText(
      "after",
      "\nExamples:\n  podwire completion bash >/etc/bash_completion.d/podwire\n  podwire completion fish | source",
    )
    .action((shell: keyof typeof SHELLS, _options: unknown, command: Command) =>
      printLines(SHELLS[shell](command.parent ?? command)),
    );
}
