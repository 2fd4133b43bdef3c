// Measures one library at one task in a process of its own, so that none inherits another's heap or compiled code.
// Arguments: LIBRARY TASK FAMILY COUNT. Prints a Measurement as JSON.

import { createHash } from "node:crypto";
import { CONTESTANTS } from "./contestants.ts";
import { prefixTexts, probeTexts } from "./workload.ts";

export interface Measurement {
  /** The best round, for each prefix or lookup. */
  nanoseconds: number;
  /** Peak resident memory after one round, with Node, the input and the output. */
  megabytes: number;
  /** A digest of the answers, which must be the same for every library. */
  answer: string;
}

const ROUNDS = 15;
const BUDGET_MS = 1500;
const PROBING_MS = 400;
const CHECKED_PROBES = 20;

const [library = "", task, familyText, countText] = process.argv.slice(2);
const family = familyText === "4" ? 4 : 6;
const texts = prefixTexts(family, Number(countText));
const { parseAddress, parsePrefix, merge, index } = CONTESTANTS[library] ?? {};

function measure(items: number, round: () => unknown, answer: () => unknown[]): Measurement {
  round();
  const megabytes = process.resourceUsage().maxRSS / 1024;
  let best = Number.POSITIVE_INFINITY;
  for (let done = 0, spent = 0; done < 3 || (done < ROUNDS && spent < BUDGET_MS); done++) {
    const start = performance.now();
    round();
    const took = performance.now() - start;
    best = Math.min(best, took);
    spent += took;
  }
  return {
    nanoseconds: (best * 1e6) / items,
    megabytes,
    answer: createHash("sha256").update(answer().join()).digest("hex"),
  };
}

function measureParsing(parse: NonNullable<typeof parseAddress>, inputs: string[]): Measurement {
  // Results are kept for a while, so that the compiler cannot leave them unmade.
  const kept = new Array<unknown>(64);
  const round = (): void => {
    for (let at = 0; at < inputs.length; at++) kept[at & 63] = parse(inputs[at] ?? "", family);
  };
  return measure(inputs.length, round, () => kept.map(Boolean));
}

function measureLookups(holds: (address: string) => boolean): Measurement {
  const all = probeTexts(family, texts, 100_000);
  const answers = all.slice(0, CHECKED_PROBES).map(holds);
  // A library that scans its list would need an hour for them all, so each gets as many as it answers in a while.
  const deadline = performance.now() + PROBING_MS;
  const probes: string[] = [];
  for (const probe of all) {
    holds(probe);
    if (probes.push(probe) >= CHECKED_PROBES && performance.now() > deadline) break;
  }
  return measure(
    probes.length,
    () => probes.filter(holds),
    () => answers,
  );
}

function run(): Measurement {
  if (task === "parseAddress" && parseAddress)
    return measureParsing(parseAddress, probeTexts(family, texts, texts.length));
  if (task === "parsePrefix" && parsePrefix) return measureParsing(parsePrefix, texts);
  if (task === "merge" && merge)
    return measure(
      texts.length,
      () => merge(texts),
      () => merge(texts),
    );
  if (task === "index" && index) return measureLookups(index(texts, family));
  throw new Error(`${library} has no task ${task}`);
}

console.log(JSON.stringify(run()));
