import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { capturedLog, testScope } from "../../test/support/index.ts";
import { createRecorder } from "./events.ts";
import { openStore } from "./open-store.ts";

const node = (name) => ({ apiVersion: "v1", kind: "Node", name });
const after = (ms) => vi.advanceTimersByTimeAsync(ms);

async function recording() {
  const scope = testScope();
  const root = scope.tempDir();
  const store = await openStore(`dir:${root}`, {});
  vi.useFakeTimers({ toFake: ["setTimeout", "performance"] });
  scope.defer(() => vi.useRealTimers());
  const { log, messages } = capturedLog();
  const folder = join(root, "events");
  const events = () => readdirSync(folder).map((file) => JSON.parse(readFileSync(join(folder, file), "utf8")));
  return { folder, messages, events, warn: createRecorder(store, "podwire-controller", log).warn };
}

test("a warning is logged and recorded once in 30 minutes, and a different one at once", async () => {
  const { messages, events, warn } = await recording();
  for (const minutes of [0, 1, 28, 2]) {
    await after(minutes * 60_000);
    warn(node("a"), "PoolFull", "full");
  }
  warn(node("a"), "PoolFull", "other");
  await after(1000);
  expect(messages).toEqual(["full", "full", "other"]);
  expect(events()).toHaveLength(3);
});

test("any name and message make a valid Event that is safe on a terminal", async () => {
  const { events, warn } = await recording();
  warn(node(`FD00::/64${"-a".repeat(200)}`), "Bad", `\x1b[2J${"x".repeat(5000)}`);
  await after(0);
  expect(events()).toMatchObject([{ metadata: { namespace: "default" }, message: ` [2J${"x".repeat(1020)}` }]);
});

test("a storm is spread out, and what overflows is recorded on a later reconcile", async () => {
  const { events, warn } = await recording();
  const reconcile = () => Array.from({ length: 230 }, (_, n) => warn(node(`n${n}`), "PoolFull", "full"));
  reconcile();
  await after(0);
  expect(events()).toHaveLength(25);
  await after(200_000);
  expect(events()).toHaveLength(200);
  reconcile();
  await after(60_000);
  expect(new Set(events().map(({ involvedObject }) => involvedObject.name)).size).toBe(230);
  expect(events()).toHaveLength(230);
});

test("an Event that cannot be written is logged, and tried again after a minute", async () => {
  const { folder, messages, events, warn } = await recording();
  writeFileSync(folder, "");
  warn(node("a"), "PoolFull", "full");
  await after(61_000);
  expect(messages).toEqual(["full", expect.stringContaining("cannot record an Event")]);
  rmSync(folder);
  await after(61_000);
  warn(node("a"), "PoolFull", "full");
  await after(0);
  expect(events()).toHaveLength(1);
});
