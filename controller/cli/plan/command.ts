import type { Prefix } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import { Command, InvalidArgumentError, Option } from "commander";
import { podRanges } from "../../api/values.ts";
import { wholeNumber } from "../ip/arguments.ts";
import { type OutputOptions, outputOption, printLines, report } from "../output/index.ts";
import { countOrNames } from "./names.ts";
import { makePlan, type Request } from "./plan.ts";

const MAX_NODES = 2 ** 24;
const MAX_PODS = 65_533;

const EXAMPLES = `
Examples:
  podwire plan --cidr 10.64.0.0/12 --regions 2 --zones 3 --nodes 200 --pods 110
  podwire plan --cidr 10.1.0.0/16 --node-id 5 -o table
  podwire plan --scheme rings --regions eu-west-1,us-east-1 --zones {region}a,{region}b`;

export function planCommand(): Command {
  const places = (kind: "region" | "zone", description: string): Option =>
    new Option(`--${kind}s <count|names>`, description).argParser(countOrNames(kind)).default([undefined], "1");
  return new Command("plan")
    .description("divide a range among regions and zones, as AddressPool YAML")
    .option("--cidr <cidrs>", "the range to divide: at most one of each family", parseRanges)
    .addOption(places("region", "how many regions, or their label values"))
    .addOption(places("zone", "how many zones in each region, or their label values"))
    .option("--nodes <n>", "nodes that each zone must have room for", wholeNumber(1, MAX_NODES), 1)
    .option("--pods <n>", "pods that each node must have room for", wholeNumber(1, MAX_PODS), 253)
    .addOption(
      new Option("--scheme <name>", "equal shares of --cidr, or the four rings of 10.0.0.0/8")
        .choices(["even", "rings"])
        .default("even"),
    )
    .option("--node-id <n>", "also work out the addresses of this node of each zone", wholeNumber(0, MAX_NODES))
    .addOption(outputOption(["yaml", "table", "json"]))
    .addHelpText("after", EXAMPLES)
    .action(async (options: OutputOptions & Omit<Request, "cidrs"> & { cidr?: Prefix[] }) => {
      const plan = makePlan({ ...options, cidrs: options.cidr ?? [] });
      // Loaded here, so that no other command pays for the YAML library.
      const { planAsTables, planAsYaml } = await import("./render.ts");
      await (options.output === "yaml"
        ? printLines(planAsYaml(plan))
        : report(options, plan, () => planAsTables(plan)));
    });
}

/** A repeated flag adds to the earlier ones. */
function parseRanges(text: string, earlier: Prefix[] = []): Prefix[] {
  try {
    return podRanges([...earlier, text].join(","));
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error));
  }
}
