import { readFileSync } from "node:fs";
import { transformSync } from "esbuild";
import { expect, test } from "vitest";
import * as library from "./index.ts";

const page = readFileSync(new URL("../../docs/ip-library.md", import.meta.url), "utf8");
const examples = [...page.matchAll(/^```ts\n(.*?)^```/gms)].map(([, code]) => code);

test.each(examples)("example %# of the manual gives the values that it shows", (example) => {
  const code = example
    .replace(/^import (.*) from "podwire\/ip";/, "const $1 = library;")
    .replace(/^(.*); \/\/ => (.*)$/gm, (_, value, text) => `expect(String(${value})).toBe(${JSON.stringify(text)});`);
  expect.assertions(example.split("// =>").length - 1);
  new Function("library", "expect", transformSync(code, { loader: "ts" }).code)(library, expect);
});

test("the manual names every export", () => {
  expect(Object.keys(library).filter((name) => !page.includes(name))).toEqual([]);
});
