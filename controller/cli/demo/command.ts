import { Command, Option } from "commander";
import { stopSignal } from "../../runtime/stop-signal.ts";
import { type OutputOptions, outputOption } from "../output/index.ts";

export interface DemoOptions extends OutputOptions {
  keep?: boolean;
  /** Set by the demo itself, when it starts again in its private namespaces. */
  isolated?: boolean;
}

export function demoCommand(): Command {
  return new Command("demo")
    .description("run a three-node cluster in private namespaces, and test its pod network")
    .option("--keep", "leave it up to explore, until Ctrl-C")
    .addOption(outputOption())
    .addOption(new Option("--isolated").hideHelp())
    .addHelpText("after", "\nExample:\n  podwire demo --keep")
    .action(async (options: DemoOptions) => {
      const signal = stopSignal();
      const { runDemo } = await import("./run.ts");
      process.exit(await runDemo(options, signal));
    });
}
