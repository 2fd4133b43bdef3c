// One library at one task, in a process of its own, so that none inherits another's heap or compiled code.
// Arguments: LIBRARY TASK FAMILY COUNT. It sends a Start, and then answers each message with items per second.

import { createHash } from "node:crypto";
import { CONTESTANTS } from "./contestants.ts";
import { prefixTexts, probeTexts } from "./workload.ts";

export interface Start {
  /** Peak resident memory after one round, with Node, the input and the output. */
  megabytes: number;
  /** A digest of the answers, which must be the same for every library. */
  answer: string;
}

interface Work {
  items: number;
  round(): unknown;
  answers(): unknown[];
}

/** Long enough that each sample pays for its share of garbage collection. */
const SAMPLE_MS = 100;
const PROBES = 100_000;
const CHECKED_PROBES = 6;

const [library = "", task, familyText, countText] = process.argv.slice(2);
const family = familyText === "4" ? 4 : 6;
const texts = prefixTexts(family, Number(countText));
const { parseAddress, parsePrefix, merge, index } = CONTESTANTS[library] ?? {};

/** Of all the process's threads. Unlike the clock, it does not count the turns of other processes. */
function processorMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

function parsing(parse: NonNullable<typeof parseAddress>, inputs: string[]): Work {
  // Results are kept for a while, so that the compiler cannot leave them unmade.
  const kept = new Array<unknown>(64);
  const round = (): void => {
    for (let at = 0; at < inputs.length; at++) kept[at & 63] = parse(inputs[at] ?? "", family);
  };
  return { items: inputs.length, round, answers: () => kept.map(Boolean) };
}

function lookups(holds: (address: string) => boolean): Work {
  const all = probeTexts(family, texts, PROBES);
  const answers = all.slice(0, CHECKED_PROBES).map(holds);
  // A library that scans its list would need an hour for them all, so it gets fewer: half hits, like the rest.
  let count = 2;
  for (const start = processorMs(); count < PROBES && processorMs() - start < SAMPLE_MS; count *= 2) {
    all.slice(0, count).filter(holds);
  }
  const probes = all.slice(0, Math.max(2, count < PROBES / 2 ? count / 2 : PROBES));
  return { items: probes.length, round: () => probes.filter(holds), answers: () => answers };
}

function prepare(): Work {
  if (task === "parseAddress" && parseAddress) return parsing(parseAddress, probeTexts(family, texts, texts.length));
  if (task === "parsePrefix" && parsePrefix) return parsing(parsePrefix, texts);
  if (task === "merge" && merge) return { items: texts.length, round: () => merge(texts), answers: () => merge(texts) };
  if (task === "index" && index) return lookups(index(texts, family));
  throw new Error(`${library} has no task ${task}`);
}

const work = prepare();
work.round();
const megabytes = (process.resourceUsage().maxRSS * 1024) / 1e6;
process.send?.({ megabytes, answer: createHash("sha256").update(work.answers().join()).digest("hex") } satisfies Start);
process.on("message", () => {
  const start = processorMs();
  let items = 0;
  for (; items === 0 || processorMs() - start < SAMPLE_MS; items += work.items) work.round();
  process.send?.((1000 * items) / (processorMs() - start));
});
