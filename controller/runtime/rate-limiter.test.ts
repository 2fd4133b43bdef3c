import { expect, test } from "vitest";
import { RateLimiter } from "./rate-limiter.ts";

function clocked(pauseFactor: number, maxPauseMs?: number) {
  const clock = { now: 0 };
  const limiter = new RateLimiter(pauseFactor, { maxPauseMs, now: () => clock.now });
  return { clock, limiter, work: (ms: number) => limiter.run(() => (clock.now += ms)) };
}

test("a few short runs in a row need not wait", async () => {
  const { limiter, work } = clocked(20);
  for (let run = 0; run < 10; run++) await work(50);
  expect(limiter.isDue).toBe(true);
});

test("work that is always asked for gets its share of the time", async () => {
  const { clock, limiter, work } = clocked(19);
  let runs = 0;
  for (; clock.now < 3_600_000; clock.now += 250) if (limiter.isDue) await work(500).then(() => runs++);
  expect((runs * 500) / clock.now).toBeCloseTo(1 / 20, 2);
});

test("runs that cannot wait do not pile up a debt", async () => {
  const { clock, limiter, work } = clocked(20);
  for (let run = 0; run < 100; run++) await work(1000);
  expect(limiter.isDue).toBe(false);
  clock.now += 20_000;
  expect(limiter.isDue).toBe(true);
});

test("one run that a busy machine stalled delays the next by the longest pause at most", async () => {
  const { clock, limiter, work } = clocked(200, 15_000);
  await work(2000);
  clock.now += 14_999;
  expect(limiter.isDue).toBe(false);
  clock.now += 1;
  expect(limiter.isDue).toBe(true);
});
