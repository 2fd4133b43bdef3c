import { type Command, Option } from "commander";
import { UsageError } from "../../config/usage-error.ts";
import { readingCommand, repeated } from "../cluster/command.ts";
import type { Flags } from "../cluster/settings.ts";
import { Unanswered } from "../cluster/unanswered.ts";
import { isForPeople, type OutputOptions, printNotes, report } from "../output/index.ts";

const EXAMPLES = ["10.244.1.7", "shop/cart-0", "10.244.1.7 --at 2026-03-01T14:03Z", "10.244.1.0/24 --history"];

type Options = Flags & OutputOptions & { namespace?: string; at?: string; history?: true; node?: string[] };

export function whoisCommand(): Command {
  return readingCommand("whois", "client", EXAMPLES)
    .summary("tell the pool, block, node, pod and interface that belong together")
    .description(
      "Tell the pool, block, node, pod and interface that belong together. Interfaces, containers and the past are known only to the pod's node, which --history and --at ask.\nExit codes: 0 if something is found, 1 if not, 2 for bad input, 3 if that cannot be told.",
    )
    .argument("<what>", "an address, prefix, [NAMESPACE/]POD, veth, container id, node, pool or Network")
    .option("-n, --namespace <name>", "the pod's namespace (default: all)")
    .option("--at <time>", "who held it then: a time with its zone, or how long ago, such as 90m")
    .addOption(new Option("--history", "every holder that the nodes remember").conflicts("at"))
    .option("--node <name>", "ask only this node about the past; it may be repeated", repeated)
    .action(async (what: string, flags: Options) => {
      const { parseQuery, parseWindow, ALL_TIME } = await import("./query.ts");
      const client = (await import("../cluster/settings.ts")).clientConfigOf(flags);
      const query = parseQuery(what, flags.namespace);
      const window = flags.at !== undefined ? parseWindow(flags.at, Date.now()) : flags.history && ALL_TIME;
      if (flags.node && !window) throw new UsageError("--node goes with --history or --at");
      const { ask } = await import("./ask.ts");
      const { answerAsLines } = await import("./render.ts");
      const { failure, ...answer } = await ask(client, query, window, flags.node);
      await report(flags, answer, () => answerAsLines(answer));
      if (isForPeople(flags)) printNotes(answer.notes);
      if (failure) throw new Unanswered(failure);
      if (answer.matches.length === 0) process.exitCode = 1;
    });
}
