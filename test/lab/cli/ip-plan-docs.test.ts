import { readFileSync } from "node:fs";
import { dirname } from "node:path";
import { expect, test } from "vitest";
import { attempt, PODWIRE } from "../../support/index.ts";

const page = readFileSync(new URL("../../../docs/cli.md", import.meta.url), "utf8");
const examples = [...page.matchAll(/^\$ (.*podwire (?:ip|plan) .*)\n((?:(?!\$ |```).*\n)*)/gm)].map(
  ([, command, output]) => [command, output],
);
const shell = (command) => attempt(["sh", "-c", command], { env: { PATH: `${dirname(PODWIRE)}:${process.env.PATH}` } });
const COMMANDS = ["ip info", "ip range", "ip split", "ip merge", "ip exclude", "ip contains", "ip next-free", "plan"];

test.each(examples)("the manual shows what this prints: %s", async (command, output) => {
  expect((await shell(`${command} 2>&1`)).stdout).toBe(output.trimEnd());
});

test.each(COMMANDS)("%s has an example in the manual, and ones that work in its help", async (name) => {
  expect(examples.some(([command]) => command.includes(`podwire ${name}`))).toBe(true);
  const lines = (await shell(`podwire ${name} --help`)).stdout.match(/^ {2}podwire .*/gm) ?? [];
  expect(lines).not.toEqual([]);
  for (const line of lines) expect(await shell(line)).toMatchObject({ exitCode: 0, stderr: "" });
});
