// A later release's commands read what this one's agent leaves on a node. Add samples; never change one.
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { readAllocations } from "@podwire/cni";
import fc from "fast-check";
import { expect, test } from "vitest";
import { readNetworksConfig } from "../../cni/networks/config.ts";
import notice from "../../cni/networks/notice-v1.json" with { type: "json" };
import { testScope } from "../../test/support/hooks.ts";
import { readLedger } from "./ipam/ledger.ts";
import ledger from "./ipam/ledger-v1.json" with { type: "json" };
import { foundSysctls } from "./kernel/forwarding.ts";
import { recordedSettings } from "./recorded-settings.ts";
import samples from "./records-v1.json" with { type: "json" };
import { readPaths } from "./transport/probe/memory.ts";

const ENDED = {
  version: 1,
  key: "pw0123456789ab",
  addresses: ["10.244.1.2"],
  details: { pod: { namespace: "shop", name: "cart" }, since: "2026-03-01T14:00:00.000Z" },
  until: "2026-03-01T15:00:00.000Z",
};

function put(directory: string, file: string, text: string): string {
  mkdirSync(dirname(`${directory}/${file}`), { recursive: true });
  writeFileSync(`${directory}/${file}`, text);
  return directory;
}

test("the first formats are read whole", () => {
  const directory = testScope().tempDir();
  for (const [file, content] of Object.entries(samples)) put(directory, file, JSON.stringify(content));
  expect(recordedSettings(directory)).toEqual(samples["agent.json"].settings);
  expect(readPaths(directory)).toEqual(samples["paths.json"].peers);
  expect(foundSysctls(directory)).toEqual(samples["sysctls.json"].found);
});

test.each([
  ["paths.json", samples["paths.json"], (directory) => Object.keys(readPaths(directory))[0]],
  ["agent.json", samples["agent.json"], recordedSettings],
  ["sysctls.json", samples["sysctls.json"], (directory) => Object.keys(foundSysctls(directory))[0]],
  ["ledger.json", ledger, readLedger],
  ["networks/notice.json", notice, readNetworksConfig],
  ["history/pods.jsonl", ENDED, (directory) => readAllocations(directory, true).all[0]],
])("%s, however it is damaged, gives a value or counts as absent", (file, sample, read) => {
  const [directory, text, outcomes] = [testScope().tempDir(), JSON.stringify(sample), new Set()];
  const values = [...text.matchAll(/(?<=[:[,])("[^"]*"|\d+)(?!:)/g)];
  const scratch = fc.tuple(fc.nat(text.length), fc.nat(20), fc.string({ unit: "binary", maxLength: 3 }));
  const swap = fc.tuple(fc.constantFrom(...values), fc.json()).map(([old, json]) => [old.index, old[0].length, json]);
  const property = fc.property(fc.oneof(scratch, swap), ([at, cut, insert]) => {
    outcomes.add(read(put(directory, file, text.slice(0, at) + insert + text.slice(at + cut))) === undefined);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
  expect(outcomes.size).toBe(2);
});
