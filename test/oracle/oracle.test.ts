import { isDeepStrictEqual } from "node:util";
import { execa } from "execa";
import { expect, test } from "vitest";
import { answer } from "./answers.ts";
import { makeQuestions } from "./questions.ts";

/** What Go reads and the library refuses on purpose; docs/ip-library.md lists the same. */
function isRefusedOnPurpose([kind, text], theirs) {
  const zone = kind === "endpoint" ? /%(.*)\]/.exec(text)?.[1] : /%(.*)/.exec(text)?.[1];
  if (zone !== undefined && (kind === "range" || /[^\w.-]/.test(zone))) return true;
  return kind === "endpoint" && !text.endsWith(`:${theirs.port}`);
}

test("the library agrees with net/netip and netipx on 120,000 seeded cases", async () => {
  const questions = makeQuestions(120_000, 7);
  const input = questions.map((question) => JSON.stringify(question)).join("\n");
  const { stdout } = await execa("go", ["run", "-buildvcs=false", "."], {
    cwd: import.meta.dirname,
    input,
    maxBuffer: 2 ** 28,
  });
  const lines = stdout.split("\n");
  expect(lines).toHaveLength(questions.length);

  const differences = [];
  const tally = { answered: 0, refused: 0, stricter: 0 };
  for (const [index, question] of questions.entries()) {
    const [ours, theirs] = [answer(question), JSON.parse(lines[index])];
    if (theirs && isRefusedOnPurpose(question, theirs) && ours === null) tally.stricter++;
    else if (!isDeepStrictEqual(ours, theirs)) differences.push({ question, ours, theirs });
    else tally[ours ? "answered" : "refused"]++;
  }
  expect(differences.slice(0, 5)).toEqual([]);
  expect(tally.answered).toBeGreaterThan(60_000);
  expect(tally.refused).toBeGreaterThan(20_000);
  expect(tally.stricter).toBeLessThan(500);
});
