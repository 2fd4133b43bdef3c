// The address library beside its peers, in processor time.

import { fileURLToPath } from "node:url";
import type { Family } from "@podwire/shared/ip";
import { execaNode } from "execa";
import { Scope } from "../support/scope.ts";
import { CONTESTANTS, type Contestant } from "./ip/contestants.ts";
import type { Start } from "./ip/worker.ts";
import { interleave } from "./run/measure.ts";
import { printFigure, printHeading, printRatio } from "./run/report.ts";

type Task = keyof Contestant;

const ROUNDS = 25;
const COUNT = 100_000;
const MILLION = 1_000_000;
const TASKS: { task: Task; title: string; atLeast: number }[] = [
  { task: "parseAddress", title: "addresses parsed", atLeast: 1 },
  { task: "parsePrefix", title: "prefixes parsed", atLeast: 1 },
  { task: "merge", title: "prefixes merged, text to text", atLeast: 3 },
  { task: "index", title: "addresses looked up", atLeast: 3 },
];
const PEERS = ["ipaddr.js", "ip-address", "cidr-tools", "net.BlockList"];
const WORKER = fileURLToPath(new URL("ip/worker.ts", import.meta.url));

async function startWorker(scope: Scope, library: string, task: Task, family: Family, count: number) {
  const child = execaNode(WORKER, [library, task, `${family}`, `${count}`], { stderr: "inherit", reject: false });
  scope.defer(() => child.kill());
  const start = (await child.getOneMessage()) as Start;
  const sample = async () => (await Promise.all([child.getOneMessage(), child.sendMessage("sample")]))[0] as number;
  return { ...start, sample };
}

async function compare(scope: Scope, { task, title, atLeast }: (typeof TASKS)[number], family: Family): Promise<void> {
  const peers = PEERS.filter((peer) => CONTESTANTS[peer]?.[task]);
  const libraries = ["podwire", ...(task === "index" ? ["podwire table"] : []), ...peers];
  const workers = await Promise.all(libraries.map((library) => startWorker(scope, library, task, family, COUNT)));
  const odd = libraries.find((_, at) => workers[at].answer !== workers[0].answer);
  if (odd) throw new Error(`${odd} and podwire differ on the ${title}`);
  const large =
    task === "merge" || task === "index" ? await startWorker(scope, "podwire", task, family, MILLION) : undefined;
  const contestants = Object.fromEntries(libraries.map((library, at) => [library, workers[at].sample]));
  const rates = await interleave<string>(ROUNDS, { ...contestants, ...(large && { large: large.sample }) });

  const measure = `IPv${family} ${title}`;
  for (const peer of peers)
    printRatio(measure, { ours: rates.podwire, theirs: rates[peer], peer, unit: "/s", atLeast });
  if (task === "index") {
    const [ours, theirs] = [rates["podwire table"], rates.podwire];
    printRatio(`IPv${family} longest matches in a table`, { ours, theirs, peer: "a set", unit: "/s" });
  }
  if (!large) return;
  // There are as many lookups at both sizes, while a merge has ten times the items.
  const ms = (samples: number[], count: number) =>
    samples.map((rate) => (1000 * (task === "merge" ? count : COUNT)) / rate);
  const grown = `IPv${family} ${task === "merge" ? "merge of" : "100,000 lookups in"} a million`;
  printRatio(grown, {
    ours: ms(rates.large, MILLION),
    theirs: ms(rates.podwire, COUNT),
    peer: "100,000",
    unit: "ms",
    atMost: 15,
  });
  printFigure(`${grown}, peak memory`, { value: large.megabytes, unit: "MB", atMost: 500 });
}

printHeading("The address library with 100,000 prefixes, by processor time");
for (const family of [4, 6] as const) {
  for (const task of TASKS) {
    const scope = new Scope();
    await compare(scope, task, family).finally(() => scope.close());
  }
}
