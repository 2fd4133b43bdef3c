// attach and detach, for network namespaces that are not pods. These run on the node, as root, beside its agent.
import { hasCode } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import { Command, Option } from "commander";
import { Unanswered } from "../cluster/unanswered.ts";
import { type OutputOptions, outputOption } from "../output/index.ts";

export interface Target {
  netns?: string;
  pid?: string;
  stateDir?: string;
  config?: string;
}

export interface AttachOptions extends Target, OutputOptions {
  ifname?: string;
  tap?: boolean;
  timeout?: string;
}

export function attachCommand(): Command {
  return withTarget("attach", "blue --netns vm1 --tap")
    .description("join a network namespace to a Network")
    .option("--ifname <name>", "the new interface's name (default: the first free of net1, net2, ...)")
    .option("--tap", "make a TAP, for a VM or a userspace stack, in place of a veth")
    .option("--timeout <duration>", "how long to wait for the namespace to appear (default: for ever)")
    .addOption(outputOption())
    .action(async (network: string, options: AttachOptions) =>
      (await import("./run.ts")).attach(network, options).catch(explain),
    );
}

export function detachCommand(): Command {
  return withTarget("detach", "blue --netns vm1")
    .description("undo an attach")
    .action(async (network: string, options: Target) =>
      (await import("./run.ts")).detach(network, options).catch(explain),
    );
}

function explain(cause: unknown): never {
  if (!hasCode(cause, "EACCES", "EPERM", "EROFS")) throw cause;
  throw new Unanswered(`${messageOf(cause)}; run this as root, on the node itself`, { cause });
}

function withTarget(name: string, example: string): Command {
  return new Command(name)
    .argument("<network>")
    .addOption(new Option("--netns <name|path>", "a name that ip netns lists, or a path").conflicts("pid"))
    .option("--pid <pid>", "the network namespace of this process")
    .option("--state-dir <dir>", "the agent's state directory (default: /var/lib/podwire)")
    .option("--config <file>", "the agent's file of settings")
    .addHelpText("after", `\nExample:\n  podwire ${name} ${example}`);
}
