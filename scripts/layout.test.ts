// The linter knows the direction of each main folder's imports. This holds every folder, at any depth, to one.
import { globSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";

test("no folder imports itself by way of others", () => {
  const imports = new Map<string, Set<string>>();
  for (const file of globSync("{cni,controller,shared}/**/*.ts", { exclude: ["**/*.test.ts", "**/node_modules"] })) {
    for (const [, path] of readFileSync(file, "utf8").matchAll(/(?:from |import\()"(\.[^"]+)"/g)) {
      const [from, to] = [dirname(file), dirname(join(dirname(file), path))];
      if (from !== to) imports.getOrInsert(from, new Set()).add(to);
    }
  }
  const cycles = [];
  const seen = new Set();
  function visit(folder: string, path: string[]): void {
    if (path.includes(folder)) cycles.push([...path.slice(path.indexOf(folder)), folder].join(" > "));
    if (seen.has(folder)) return;
    seen.add(folder);
    for (const next of imports.get(folder) ?? []) visit(next, [...path, folder]);
  }
  for (const folder of imports.keys()) visit(folder, []);
  expect(imports.size).toBeGreaterThan(30);
  expect(cycles).toEqual([]);
});

test("no feature is deeper than the linter looks", () => {
  expect(globSync("controller/agent/features/*/*/*.ts")).not.toEqual([]);
  expect(globSync("controller/agent/features/*/*/*/**/*.ts")).toEqual([]);
});
