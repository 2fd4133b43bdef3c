// An upgraded agent keeps the promises of the one before it. Add samples; never change one.
import { readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { testScope } from "../../../test/support/hooks.ts";
import { readLedger, writeLedger } from "./ledger.ts";
import sample from "./ledger-v1.json" with { type: "json" };

const text = JSON.stringify(sample);

function directoryWith(content: string): string {
  const directory = testScope().tempDir();
  writeFileSync(`${directory}/ledger.json`, content);
  return directory;
}

test("the first format is read, and written back the same", () => {
  const copy = directoryWith("");
  writeLedger(copy, readLedger(directoryWith(text)));
  expect(JSON.parse(readFileSync(`${copy}/ledger.json`, "utf8"))).toEqual(sample);
});

test.each(["", "\0\0\0\0", text.slice(0, 60), text.replace("/24", "/33")])(
  "a damaged ledger counts as none: %j",
  (bad) => {
    expect(readLedger(directoryWith(bad))).toBeUndefined();
  },
);
