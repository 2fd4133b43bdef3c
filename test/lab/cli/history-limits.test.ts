// `whois` on a history whose two files are as large as they get.
import { mkdirSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { HISTORY_LIMIT_BYTES } from "../../../cni/store/history.ts";
import { capped } from "../../support/caps.ts";
import { attempt, PODWIRE, testScope } from "../../support/index.ts";

const CAPS = { seconds: 10, mebibytes: 1024 };
const minute = (i: number) => new Date(Date.UTC(2026, 0, 1, 0, i)).toISOString();

/** Pod `i` held 10.244.0.2 for the first half of minute `i`. Every such line has the same length. */
function lineOf(i: number): string {
  const details = { pod: { namespace: "shop", name: `web-${1e5 + i}` }, since: minute(i) };
  const until = minute(i).replace(":00.000", ":30.000");
  return `\n${JSON.stringify({ version: 1, key: "pw0123456789ab", addresses: ["10.244.0.2"], details, until })}`;
}

async function whois(older: string, newer: string, ...flags: string[]) {
  const stateDir = testScope().tempDir();
  mkdirSync(`${stateDir}/history`);
  writeFileSync(`${stateDir}/history/podwire.jsonl.1`, older.padEnd(HISTORY_LIMIT_BYTES), "latin1");
  writeFileSync(`${stateDir}/history/podwire.jsonl`, newer.padEnd(HISTORY_LIMIT_BYTES), "latin1");
  const command = [
    PODWIRE,
    "whois",
    "10.244.0.2",
    `--state-dir=${stateDir}`,
    `--store=dir:${stateDir}/store`,
    ...flags,
  ];
  const { exitCode, stdout, stderr } = await attempt(capped(command, CAPS), { timeoutMs: 120_000 });
  return { exitCode, pods: stdout.match(/shop\/web-\d+/g), stderr };
}

test("full files give the holder at their first and last moments, and all of them in order", async () => {
  const count = Math.floor(HISTORY_LIMIT_BYTES / lineOf(0).length);
  const fileFrom = (first: number) => Array.from({ length: count }, (_, i) => lineOf(first + i)).join("");
  const files = [fileFrom(0), fileFrom(count)] as const;
  const all = Array.from({ length: 2 * count }, (_, i) => `shop/web-${1e5 + i}`);
  for (const i of [0, all.length - 1]) {
    expect(await whois(...files, "--at", minute(i))).toEqual({ exitCode: 0, pods: [all[i]], stderr: "" });
  }
  expect(await whois(...files, "--history")).toEqual({ exitCode: 0, pods: all, stderr: "" });
  expect(await whois(...files, "--at", minute(-1))).toMatchObject({
    exitCode: 1,
    stderr: expect.stringContaining("begins with a pod that left at 2026-01-01T00:00:30"),
  });
});

const ROOM = HISTORY_LIMIT_BYTES - lineOf(0).length;

test.each([
  ["lines that were cut short", lineOf(0).slice(0, 60)],
  ["lines of one letter", "\nx"],
  ["empty objects", "\n{}"],
  ["objects that are not JSON", "\n{x}"],
  ["lines that only start and end well", `${lineOf(0).slice(0, 13)}}`],
  ["bytes that are not UTF-8", "\n\xff\xfe\x80"],
  ["zeros, as a power loss leaves", "\n".padEnd(ROOM, "\0")],
  ["brackets", `\n${"[".repeat(ROOM / 2 - 1)}${"]".repeat(ROOM / 2 - 1)}`],
  ["one line of mistakes", lineOf(0).replace('["', `[${"0,".repeat(ROOM / 2 - 200)}"`)],
])("files full of %s still give the line that is whole", async (_, damage) => {
  const count = Math.floor(ROOM / damage.length);
  const [older, newer] = [0, 1].map((i) => damage.repeat(count) + lineOf(i));
  expect(await whois(older, newer, "--at", minute(1))).toEqual({
    exitCode: 0,
    pods: ["shop/web-100001"],
    stderr: `podwire: skipped ${2 * count} damaged or newer lines of the history`,
  });
});
