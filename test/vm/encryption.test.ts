// Encryption needs the kernel's WireGuard, so its namespace tests, in nested/, run on Debian 12's kernel.
import { beforeAll, expect, test } from "vitest";
import { suiteScope } from "../support/index.ts";
import { NESTED_MS, startNested } from "./harness/nested.ts";
import { serverRoot } from "./harness/roots.ts";

const root = await serverRoot("bookworm");
const scope = suiteScope();
let runNested: Awaited<ReturnType<typeof startNested>>;

beforeAll(async () => {
  runNested = await startNested(scope, root);
});

test.for([
  ["in short", "short"],
  ["at length: on and off", "rollout"],
  ["at length: failures", "failures"],
  ["at length: with the fast path", "fast-path"],
  ["at length: NAT, IPv6, no module and many peers", "sites"],
])("%s", { timeout: NESTED_MS + 60_000 }, async ([, name]) => {
  const { exitCode, output } = await runNested(`nested/${name}.test.ts`);
  console.log(output);
  expect(exitCode).toBe(0);
});
