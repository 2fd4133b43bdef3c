import { expect, test } from "vitest";
import { Pace } from "./pace.ts";

function clocked(restFactor: number) {
  const clock = { now: 0 };
  const pace = new Pace(restFactor, () => clock.now);
  return { clock, pace, work: (ms: number) => pace.run(() => (clock.now += ms)) };
}

test("a few short runs in a row need not wait", async () => {
  const { pace, work } = clocked(20);
  for (let run = 0; run < 10; run++) await work(50);
  expect(pace.isDue).toBe(true);
});

test("work that is always asked for gets its share of the time", async () => {
  const { clock, pace, work } = clocked(19);
  let runs = 0;
  for (; clock.now < 3_600_000; clock.now += 250) if (pace.isDue) await work(500).then(() => runs++);
  expect((runs * 500) / clock.now).toBeCloseTo(1 / 20, 2);
});

test("runs that cannot wait do not pile up a debt", async () => {
  const { clock, pace, work } = clocked(20);
  for (let run = 0; run < 100; run++) await work(1000);
  expect(pace.isDue).toBe(false);
  clock.now += 20_000;
  expect(pace.isDue).toBe(true);
});
