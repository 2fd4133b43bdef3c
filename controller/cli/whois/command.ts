import { type Command, Option } from "commander";
import { readingCommand } from "../cluster/command.ts";
import type { Flags } from "../cluster/settings.ts";
import { Unanswered } from "../cluster/unanswered.ts";
import { type OutputOptions, printable, report } from "../output/index.ts";

const EXAMPLES = ["10.244.1.7", "shop/cart-0", "10.244.1.7 --at 2026-03-01T14:03Z", "10.244.1.0/24 --history"];

export function whoisCommand(): Command {
  return readingCommand("whois", "client", EXAMPLES)
    .summary("tell the pool, block, node, pod and interface that belong together")
    .description(
      "Tell the pool, block, node, pod and interface that belong together. Interfaces, containers and the past are known only on the pod's node.\nExit codes: 0 if something is found, 1 if not, 2 for bad input, 3 if that cannot be told.",
    )
    .argument("<what>", "an address, prefix, [NAMESPACE/]POD, veth, container id, node, pool or Network")
    .option("-n, --namespace <name>", "the pod's namespace (default: all)")
    .option("--at <time>", "who held it then: a time with its zone, or how long ago, such as 90m")
    .addOption(new Option("--history", "every holder that this node remembers").conflicts("at"))
    .action(
      async (what: string, flags: Flags & OutputOptions & { namespace?: string; at?: string; history?: true }) => {
        const { parseQuery, parseWindow, ALL_TIME } = await import("./query.ts");
        const client = (await import("../cluster/settings.ts")).clientConfigOf(flags);
        const query = parseQuery(what, flags.namespace);
        const window = flags.at !== undefined ? parseWindow(flags.at, Date.now()) : flags.history && ALL_TIME;
        const { ask } = await import("./ask.ts");
        const { answerAsLines } = await import("./render.ts");
        const { failure, ...answer } = await ask(client, query, window);
        await report(flags, answer, () => answerAsLines(answer));
        if (flags.output !== "json") for (const note of answer.notes) console.error(`podwire: ${printable(note)}`);
        if (failure) throw new Unanswered(failure);
        if (answer.matches.length === 0) process.exitCode = 1;
      },
    );
}
