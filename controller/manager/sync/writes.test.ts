import { expect, test } from "vitest";
import { capturedLog } from "../../../test/support/index.ts";
import { applyWrites } from "./writes.ts";

test("a leader that is told to stop does not wait for its writes to show", async () => {
  const term = new AbortController();
  const changedFrom = () => {
    setImmediate(() => term.abort());
    return new Promise(() => {});
  };
  const write = { action: "write", name: "a", informer: { versionOf: () => "1", changedFrom }, send: async () => {} };
  const { log, messages } = capturedLog();
  expect(await applyWrites(undefined, [write], log, term.signal)).toBe(false);
  expect(messages).toEqual(["write"]);
});
