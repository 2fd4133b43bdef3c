// The address library beside its peers, as ratios within one run. Exits with 1 if it misses a target.

import { fileURLToPath } from "node:url";
import type { Family } from "@podwire/shared/ip";
import { execa } from "execa";
import { CONTESTANTS, type Contestant } from "./ip/contestants.ts";
import type { Measurement } from "./ip/measure.ts";

type Task = keyof Contestant;

const COUNT = 100_000;
const MILLION = 1_000_000;
const MOST_GROWTH = 15;
const MOST_MEGABYTES = 500;
const TASKS: { task: Task; title: string; lead: number }[] = [
  { task: "parseAddress", title: "parse an address", lead: 1 },
  { task: "parsePrefix", title: "parse a prefix", lead: 1 },
  { task: "merge", title: "merge, text to text", lead: 3 },
  { task: "index", title: "look up an address", lead: 3 },
];
const PEERS = ["ipaddr.js", "ip-address", "cidr-tools", "net.BlockList"];

async function measure(library: string, task: Task, family: Family, count: number): Promise<Measurement> {
  const script = fileURLToPath(new URL("ip/measure.ts", import.meta.url));
  return JSON.parse(
    (await execa(process.execPath, [script, library, task, `${family}`, `${count}`], { timeout: 120_000 })).stdout,
  );
}

function verdict(isMet: boolean): string {
  if (!isMet) process.exitCode = 1;
  return isMet ? "met" : "MISSED";
}

const figure = (value: number): string => Math.round(value).toLocaleString("en");
const row = (cells: string[]): string => `| ${cells.join(" | ")} |`;
const heading = (cells: string[]): string => `${row(cells)}\n${row(cells.map(() => "---"))}`;

console.log(`Nanoseconds for each item, with ${figure(COUNT)} prefixes\n`);
console.log(heading(["Task", "podwire", ...PEERS, "Lead over the fastest", "Target"]));
const growth: string[] = [];
for (const family of [4, 6] as const) {
  for (const { task, title, lead } of TASKS) {
    const ours = await measure("podwire", task, family, COUNT);
    const times: (number | undefined)[] = [];
    for (const peer of PEERS) {
      const theirs = CONTESTANTS[peer]?.[task] && (await measure(peer, task, family, COUNT));
      if (theirs && theirs.answer !== ours.answer) throw new Error(`${peer} and podwire differ on "${title}"`);
      times.push(theirs?.nanoseconds);
    }
    const fastest = Math.min(...times.filter((time) => time !== undefined));
    const ratio = fastest / ours.nanoseconds;
    const cells = times.map((time) => (time === undefined ? "-" : figure(time)));
    console.log(
      row([
        `IPv${family} ${title}`,
        figure(ours.nanoseconds),
        ...cells,
        `${ratio.toFixed(1)}x`,
        `${lead}x ${verdict(ratio >= lead)}`,
      ]),
    );
    if (task === "index") {
      const table = await measure("podwire table", task, family, COUNT);
      if (table.answer !== ours.answer) throw new Error("the table and the set differ");
      console.log(
        row([`IPv${family} longest match in a table`, figure(table.nanoseconds), ...PEERS.map(() => "-"), "-", "-"]),
      );
    }
    if (task === "merge" || task === "index") {
      const large = await measure("podwire", task, family, MILLION);
      // The number of lookups is the same at both sizes, while a merge has ten times the items.
      const longer = (large.nanoseconds / ours.nanoseconds) * (task === "merge" ? MILLION / COUNT : 1);
      const isMet = longer <= MOST_GROWTH && large.megabytes < MOST_MEGABYTES;
      growth.push(row([`IPv${family} ${title}`, `${longer.toFixed(1)}x`, figure(large.megabytes), verdict(isMet)]));
    }
  }
}
console.log(`\nWith ${figure(MILLION)} prefixes\n`);
console.log(heading(["Task", "Time", "Peak MB", `Target: ${MOST_GROWTH}x, ${MOST_MEGABYTES} MB`]));
console.log(growth.join("\n"));
