/** What JavaScript and Node throw at a program's own mistakes. Outside failures come as plain errors, or podwire's own. */
const MISTAKES = [TypeError, RangeError, ReferenceError, SyntaxError];

/** Whether an error, or any of its causes, is a fault in podwire. */
export function isUnexpected(error: unknown): boolean {
  if (!(error instanceof Error)) return true;
  const causes = [...(error instanceof AggregateError ? error.errors : []), ...(error.cause ? [error.cause] : [])];
  return MISTAKES.some((type) => error instanceof type) || causes.some(isUnexpected);
}
