import { expect, test } from "vitest";
import { newlyRecorded } from "./recorded.ts";

const link = { name: "pw1" };
const STATES = {
  absent: [],
  enforced: [{ link, isRecorded: false, isAudited: false }],
  recorded: [{ link, isRecorded: true, isAudited: false }],
  audited: [{ link, isRecorded: true, isAudited: true }],
};

test.each([
  ["absent", "audited", 1],
  ["absent", "recorded", 1],
  ["enforced", "audited", 1],
  ["enforced", "recorded", 1],
  ["recorded", "audited", 1],
  ["absent", "enforced", 0],
  ["audited", "audited", 0],
  ["audited", "recorded", 0],
])("a pod that was %s and is %s has its connections looked up %i times", (was, is, times) => {
  expect(newlyRecorded(STATES[was], STATES[is])).toHaveLength(times);
});
