import { Command, Option } from "commander";
import { type OutputOptions, outputOption } from "../output/index.ts";
import { blamingInput, wholeNumber } from "./arguments.ts";
import { MAX_PREFIXES, type Sources, sourcesOf } from "./input.ts";
import { contains, exclude, info, merge, nextFree, range, split } from "./operations.ts";

type Options = OutputOptions & { file?: string[]; length: number; count?: number };

const ABOUT_LISTS = `
An entry is an address, a prefix (10.0.0.0/24, 10.0.0.0/255.255.255.0), a range (10.0.0.1-10.0.0.9) or, as an
argument, a hostname. A list comes from arguments and --file, or else from standard input.
Exit codes: 0 for yes or done, 1 for no, 2 for bad input.`;

const ONE_LIST = "entries with commas between, or @FILE";

export function ipCommand(): Command {
  const ip = new Command("ip")
    .description("calculate with addresses, prefixes and ranges")
    .addHelpText("after", `${ABOUT_LISTS}\n\nExample:\n  podwire ip exclude 10.0.0.0/16 10.0.5.0/24`);

  const add = (name: string, description: string, example: string): Command =>
    ip
      .command(name)
      .description(description)
      .option("-f, --file <file>", "read the list from a file, - for standard input (repeatable)", append)
      .addOption(outputOption())
      .addHelpText("after", `${ABOUT_LISTS}\n\nExample:\n  podwire ip ${name} ${example}`);

  add("info", "describe addresses, prefixes, ranges, endpoints and MAC addresses", "10.1.5.7/24")
    .argument("[entry...]")
    .action(withList(info));
  add("range", "turn prefixes into ranges, and ranges into prefixes", "10.1.0.0-10.1.13.233")
    .argument("[entry...]")
    .action(withList(range));
  add("split", "list the subnets of a given length", "10.1.0.0/22 --length 24")
    .argument("[prefix...]")
    .addOption(lengthOption("the length of the subnets"))
    .option("--count <n>", "stop after this many", wholeNumber(1, MAX_PREFIXES))
    .action(withList(split));
  add("merge", "give the fewest prefixes that hold the same addresses", "10.0.0.0/24 10.0.1.0/24")
    .argument("[entry...]")
    .action(withList(merge));
  add("exclude", "give what is left of one list without another", "10.0.0.0/16 10.0.5.0/24")
    .argument("<from>", ONE_LIST)
    .argument("[entry...]", "what to take away")
    .action(withTwoLists(exclude));
  add("contains", "tell whether each entry lies wholly in a list", "10.0.0.0/8 10.1.5.7")
    .argument("<within>", ONE_LIST)
    .argument("[entry...]", "what to look for")
    .action(withTwoLists(contains));
  add("next-free", "find a free prefix in the smallest gap that holds one", "10.0.0.0/16 10.0.0.0/24 --length 24")
    .argument("<pool>", ONE_LIST)
    .argument("[entry...]", "what is in use")
    .addOption(lengthOption("the length of the prefix to find"))
    .action(withTwoLists(nextFree));
  return ip;
}

function withList(run: (list: Sources, options: Options) => Promise<void>) {
  return (args: string[], options: Options): Promise<void> =>
    blamingInput(() => run({ args, files: options.file ?? [] }, options));
}

function withTwoLists(run: (first: Sources, second: Sources, options: Options) => Promise<void>) {
  return (first: string, args: string[], options: Options): Promise<void> =>
    withList((second) => run(sourcesOf(first), second, options))(args, options);
}

function lengthOption(description: string): Option {
  const parse = (text: string): number => wholeNumber(0, 128)(text.replace(/^\//, ""));
  return new Option("-l, --length <n>", description).argParser(parse).makeOptionMandatory();
}

function append(file: string, files: string[] = []): string[] {
  return [...files, file];
}
