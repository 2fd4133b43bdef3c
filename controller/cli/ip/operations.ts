import { Address, type AddressSet, type Family, Prefix, parseSpan, Range } from "@podwire/shared/ip";
import { UsageError } from "../../config/usage-error.ts";
import { formatFields, formatTable, type OutputOptions, report, Styled } from "../output/index.ts";
import { describe, describeRange, type Facts, parseBounds } from "./describe.ts";
import { hasNoList, MAX_PREFIXES, readSet, readsStdin, readTargets, type Sources } from "./input.ts";

/** The exit code for a sound question whose answer is no. */
const NO = 1;

export async function info(sources: Sources, options: OutputOptions): Promise<void> {
  const all = await readTargets(
    sources,
    limited(describe, ({ prefixes }) => (Array.isArray(prefixes) ? prefixes.length : 1)),
  );
  await report(options, all, () => all.flatMap((facts) => ["", ...formatFields(labelled(facts))]).slice(1));
}

export async function range(sources: Sources, options: OutputOptions): Promise<void> {
  const isPair = areEnds(sources.args);
  const convert = (entry: string) => ({ wasRange: entry.includes("-"), facts: describeRange(parseBounds(entry)) });
  const all = await readTargets(
    isPair ? { ...sources, args: [sources.args.join("-")] } : sources,
    limited(convert, ({ facts }) => facts.prefixes.length),
  );
  await report(
    options,
    all.map(({ facts }) => facts),
    () => all.flatMap(({ wasRange, facts }) => (wasRange ? facts.prefixes.map(String) : [`${facts.range}`])),
  );
}

export async function split(
  sources: Sources,
  options: OutputOptions & { length: number; count?: number },
): Promise<void> {
  const { length, count } = options;
  const parents = await readTargets(sources, parseOnePrefix);
  const total = parents.reduce((sum, parent) => sum + parent.subnetCount(length), 0n);
  if (count === undefined) checkAnswerSize(total, "ask for the first few with --count");
  const subnets = Iterator.from(parents).flatMap((parent) => parent.subnets(length));
  await printPrefixes(Array.from(subnets.take(count ?? MAX_PREFIXES), String), options);
}

export async function merge(sources: Sources, options: OutputOptions): Promise<void> {
  await printSet(await readSet(sources), options);
}

export async function exclude(from: Sources, sources: Sources, options: OutputOptions): Promise<void> {
  await printSet((await readFirst(from, sources)).subtract(await readSet(sources)), options);
}

export async function contains(within: Sources, sources: Sources, options: OutputOptions): Promise<void> {
  const set = await readFirst(within, sources);
  const answers = (await readTargets(sources, parseSpan)).map((target) => ({
    target,
    contained: set.contains(target),
    overlaps: set.overlaps(target),
  }));
  await report(options, answers, () =>
    formatTable(
      ["target", "contained"],
      answers.map(({ target, contained, overlaps }) => [
        target,
        contained ? new Styled("green", "yes") : overlaps ? new Styled("yellow", "partly") : new Styled("red", "no"),
      ]),
    ),
  );
  if (!answers.every(({ contained }) => contained)) process.exitCode = NO;
}

export async function nextFree(
  pool: Sources,
  used: Sources,
  options: OutputOptions & { length: number },
): Promise<void> {
  const whole = await readFirst(pool, used);
  const [family, other] = ([4, 6] satisfies Family[]).filter((each) => !whole.only(each).isEmpty);
  if (family === undefined || other !== undefined)
    throw new UsageError("the pool must hold addresses of exactly one family");
  const free = hasNoList(used) ? whole : whole.subtract(await readSet(used));
  const prefix = free.bestFit(family, options.length);
  await printPrefixes(prefix ? [`${prefix}`] : [], options);
  if (prefix) return;
  let length = options.length;
  while (!free.isEmpty && !free.bestFit(family, length)) length++;
  console.error(
    `no /${options.length} is free; ${free.isEmpty ? "the pool is full" : `the largest free prefix is a /${length}`}`,
  );
  process.exitCode = NO;
}

/** Two addresses are the ends of a range, unless they read as a network and its mask. */
function areEnds(args: readonly string[]): boolean {
  const [first, last] = args.map(Address.tryParse);
  return args.length === 2 && !!first && !!last && (first.isUnspecified || !`${last}`.startsWith("255."));
}

function readFirst(first: Sources, second: Sources): Promise<AddressSet> {
  if (readsStdin(first) && readsStdin(second))
    throw new UsageError("only one of the two lists can come from standard input");
  return readSet(first);
}

function parseOnePrefix(entry: string): Prefix {
  return Range.from(parseSpan(entry)).toPrefix() ?? Prefix.parse(entry);
}

/** `parse`, but it stops once the entries so far would make too long an answer. */
function limited<T>(parse: (entry: string) => T, prefixesIn: (parsed: T) => number): (entry: string) => T {
  let total = 0;
  return (entry) => {
    const parsed = parse(entry);
    total += prefixesIn(parsed);
    checkAnswerSize(total, "give a shorter list");
    return parsed;
  };
}

function checkAnswerSize(prefixes: number | bigint, advice: string): void {
  if (prefixes > MAX_PREFIXES)
    throw new UsageError(`the answer reaches ${prefixes} prefixes, and the limit is ${MAX_PREFIXES}; ${advice}`);
}

function printSet(set: AddressSet, options: OutputOptions): Promise<void> {
  checkAnswerSize(set.prefixCount, "give a shorter list");
  return printPrefixes(set.toJSON(), options);
}

function printPrefixes(texts: string[], options: OutputOptions): Promise<void> {
  return report(options, texts, () => texts);
}

/** `hostMask` becomes "host mask". */
function labelled(facts: Facts): Facts {
  return Object.fromEntries(
    Object.entries(facts).map(([key, value]) => [key.replace(/[A-Z]/g, " $&").toLowerCase(), value]),
  );
}
