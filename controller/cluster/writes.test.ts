import { expect, test } from "vitest";
import { sendAll } from "./writes.ts";

test("a leader that is told to stop does not wait for its writes to show", async () => {
  const term = new AbortController();
  const changedFrom = () => {
    setImmediate(() => term.abort());
    return new Promise(() => {});
  };
  const write = { action: "write", name: "a", mirror: { versionOf: () => "1", changedFrom }, send: async () => {} };
  expect([...(await sendAll(undefined, [write], term.signal))]).toEqual([[write, undefined]]);
});
