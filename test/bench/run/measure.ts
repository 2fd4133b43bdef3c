import { Scope } from "../../support/scope.ts";

/** Runs a benchmark with a scope that closes at its end, on a failure and on a signal. */
export async function benchmark(body: (scope: Scope) => Promise<void>): Promise<void> {
  const scope = new Scope();
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= scope.close());
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => close().finally(() => process.exit(130)));
  try {
    await body(scope);
  } finally {
    await close();
  }
}

/**
 * Takes one sample from each contestant in every round, so that a change in the machine's load meets them all.
 * The order differs from round to round, and `warmUp` rounds come first and are thrown away.
 */
export async function interleave<Name extends string, Sample = number>(
  rounds: number,
  contestants: Record<Name, () => Promise<Sample> | Sample>,
  { warmUp = 1 } = {},
): Promise<Record<Name, Sample[]>> {
  const names = Object.keys(contestants) as Name[];
  const samples = Object.fromEntries(names.map((name) => [name, [] as Sample[]])) as Record<Name, Sample[]>;
  const random = seeded();
  for (let round = -warmUp; round < rounds; round++) {
    for (const waiting = [...names]; waiting.length > 0; ) {
      const [name] = waiting.splice(random(waiting.length), 1) as [Name];
      const sample = await contestants[name]();
      if (round >= 0) samples[name].push(sample);
    }
  }
  return samples;
}

/** How many milliseconds `action` takes. */
export async function timed(action: () => unknown): Promise<number> {
  const start = performance.now();
  await action();
  return performance.now() - start;
}

export function quantile(samples: number[], share: number): number {
  if (samples.length === 0) throw new Error("nothing was measured");
  const sorted = samples.toSorted((a, b) => a - b);
  const at = (sorted.length - 1) * share;
  return sorted[Math.floor(at)] * (1 - (at % 1)) + sorted[Math.ceil(at)] * (at % 1);
}

export const median = (samples: number[]): number => quantile(samples, 0.5);

/** The ratio of the medians, and the range that holds it in 95% of resamplings of the rounds. */
export function ratioOf(ours: number[], theirs: number[]): { ratio: number; low: number; high: number } {
  if (ours.length !== theirs.length) throw new Error("a ratio needs one sample of each from every round");
  const random = seeded();
  const ratios = Array.from({ length: 1000 }, () => {
    const rounds = ours.map(() => random(ours.length));
    return median(rounds.map((round) => ours[round])) / median(rounds.map((round) => theirs[round]));
  });
  return { ratio: median(ours) / median(theirs), low: quantile(ratios, 0.025), high: quantile(ratios, 0.975) };
}

/** Whole numbers below a bound, the same in every run. */
function seeded(): (bound: number) => number {
  let state = 1;
  return (bound) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * bound);
  };
}
