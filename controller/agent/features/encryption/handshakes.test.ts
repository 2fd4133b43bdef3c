import { expect, test } from "vitest";
import { judgeHandshakes } from "./handshakes.ts";

const START = 1_000_000;

/** The state after looks that are 5 s apart, at which these many bytes had been sent. */
function stateAfter(handshakeAt: number, sent: number[]): string {
  let known = new Map();
  for (const [look, sentBytes] of sent.entries()) {
    known = judgeHandshakes(
      known,
      [{ key: "k", keepalive: 0, allowedIps: [], handshakeAt, sentBytes }],
      START + 5000 * look,
    );
  }
  return known.get("k").state;
}

test.for<[string, number, number[], string]>([
  ["a fresh session", START, [1, 2, 3, 4], "current"],
  ["an old session that nothing uses", 1, [9, 9, 9, 9], "idle"],
  ["a first try that was lost", 0, [1, 2], "idle"],
  ["a peer that has never answered", 0, [1, 1, 1, 1], "failing"],
  ["tries that go on, with one between two looks", 1, [1, 2, 3, 3, 4], "failing"],
  ["tries that have ended", 1, [1, 2, 3, 4, 5, 5, 5, 5], "idle"],
])("%s", ([, handshakeAt, sent, state]) => {
  expect(stateAfter(handshakeAt, sent)).toBe(state);
});
