import { afterAll, onTestFinished } from "vitest";
import { Scope } from "./scope.ts";

/** Call inside a test: the scope closes when the test ends, pass or fail. */
export function testScope(): Scope {
  const scope = new Scope();
  onTestFinished(() => scope.close(), 60_000);
  return scope;
}

/** Call at the top of a file or a `describe`: the scope closes after its last test. */
export function suiteScope(): Scope {
  const scope = new Scope();
  afterAll(() => scope.close());
  return scope;
}
