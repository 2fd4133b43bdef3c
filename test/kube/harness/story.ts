import { type TestContext, test } from "vitest";

/** What the kube project allows one test. */
const STEP_TIMEOUT_MS = 300_000;

type Step = (context: TestContext) => unknown;

/**
 * Declares one test whose steps build on each other. Each step is a named function, and a failure or a timeout names
 * it. What a step leaves to a `testScope()` is undone after the last step.
 */
export function story(title: string, steps: Step[]): void {
  test(title, { timeout: steps.length * STEP_TIMEOUT_MS }, async (context) => {
    for (const step of steps) await runStep(step, context);
  });
}

async function runStep(step: Step, context: TestContext): Promise<void> {
  const { promise: timeout, reject } = Promise.withResolvers<never>();
  const timer = setTimeout(() => reject(new Error(`timed out after ${STEP_TIMEOUT_MS} ms`)), STEP_TIMEOUT_MS);
  try {
    await Promise.race([step(context), timeout]);
  } catch (cause) {
    throw new Error(`step ${step.name} failed`, { cause });
  } finally {
    clearTimeout(timer);
  }
}
