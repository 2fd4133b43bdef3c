import { type Command, InvalidArgumentError, Option } from "commander";
import { readingCommand } from "../cluster/command.ts";
import type { Flags } from "../cluster/settings.ts";
import { wholeNumber } from "../ip/arguments.ts";
import { type OutputOptions, report } from "../output/index.ts";
import type { Question } from "./explain.ts";

const EXAMPLES = [
  "shop/client shop/web --port 8080",

  "web 192.0.2.53 -n shop --port 53 --protocol udp -o json",
];

type Options = Flags & OutputOptions & Omit<Question, "from" | "to">;

export function explainCommand(): Command {
  return readingCommand("explain", "client", EXAMPLES)
    .summary("show a connection's path, and the policy rule that allows or blocks it")
    .description(
      "Show a connection's path, and the policy rule that allows or blocks it.\nExit codes: 0 if it is allowed, 1 if it is blocked, 2 for bad input, 3 if there is no answer.",
    )
    .argument("<from>", "NAMESPACE/POD, a pod's name, or an address")
    .argument("<to>", "the same, or a Service: svc/[NAMESPACE/]NAME, or its address")
    .requiredOption("--port <n>", "the destination's port", wholeNumber(1, 65535))
    .addOption(choice("--protocol <name>", "tcp, udp or sctp", { tcp: "TCP", udp: "UDP", sctp: "SCTP" }).default("TCP"))
    .addOption(choice("--family <4|6>", "the address family (default: the first that both ends have)", { 4: 4, 6: 6 }))
    .option("-n, --namespace <name>", "the namespace of a pod that is given by its name alone", "default")
    .action(async (from: string, to: string, options: Options) => {
      const { access } = (await import("../cluster/settings.ts")).clientConfigOf(options);
      const { withCluster } = await import("../cluster/listing.ts");
      const { readPolicySnapshot } = await import("./snapshot.ts");
      const { explain } = await import("./explain.ts");
      const { explainService } = await import("./service.ts");
      const { explanationAsLines, serviceAsLines } = await import("./render.ts");
      const question = { ...options, from, to };
      const explanation = await withCluster(access, async (list) => {
        const snapshot = await readPolicySnapshot(list);
        return (await explainService(list, snapshot, question)) ?? explain(snapshot, question);
      });
      if (!explanation.allowed) process.exitCode = 1;
      await report(options, explanation, () =>
        "service" in explanation ? serviceAsLines(explanation) : explanationAsLines(explanation),
      );
    });
}

function choice(flags: string, description: string, values: Record<string, string | number>): Option {
  return new Option(flags, description).argParser((text) => {
    const key = text.trim().toLowerCase();
    if (Object.hasOwn(values, key)) return values[key];
    throw new InvalidArgumentError(`Use one of ${Object.keys(values).join(", ")}.`);
  });
}
