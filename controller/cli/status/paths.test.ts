import { expect, test } from "vitest";
import { pathProblems } from "./paths.ts";

const nodes = (silent: Record<string, string[]>) =>
  Object.entries(silent).map(([name, peers]) => ({
    name,
    report: { problems: peers.length > 0 ? [{ reason: "PathDown", peers, problem: "silence", remedy: "look" }] : [] },
  }));
const other = (name: string, reason: string) => ({ kind: "Node", name, reason, message: "" });
const blamed = (...args) => pathProblems(...args).map(({ name, message }) => `${name}: ${message}`);

test("a node that is cut off is named once", () => {
  expect(blamed(nodes({ a: ["c"], b: ["c"], c: ["a", "b"] }), [])).toEqual([
    "c: between this node and a, b, silence; look",
  ]);
});

test("of two ends, the one with another problem is named", () => {
  expect(blamed(nodes({ a: ["b"], b: ["a"] }), [other("b", "FirewallBlocks")])).toEqual([expect.stringMatching(/^b:/)]);
});

test("the silence of a stopped agent, or of a Node that has gone, blames no path", () => {
  expect(blamed(nodes({ a: ["b", "gone"], b: [] }), [other("b", "AgentNotReady")])).toEqual([]);
});
