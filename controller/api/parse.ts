import { explain } from "@podwire/shared/contracts/schemas";
import type * as z from "zod/mini";

/** The value as the schema reads it, or an error that says what is wrong with it. */
export function parse<T>(schema: z.ZodMiniType<T>, value: unknown): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  throw new Error(explain(result.error));
}

/** Whether two values would be stored alike. Keys may come in any order. */
export function isSame(a: unknown, b: unknown): boolean {
  if (a === b) return true;
  const [x, y] = [asStored(a), asStored(b)];
  if (!isObject(x) || !isObject(y)) return x === y;
  if (Array.isArray(x) !== Array.isArray(y)) return false;
  for (const key in x) if (!isSame(x[key], y[key])) return false;
  for (const key in y) if (x[key] === undefined && y[key] !== undefined) return false;
  return true;
}

const isObject = (value: unknown): value is Record<string, unknown> => typeof value === "object" && value !== null;

const asStored = (value: unknown): unknown =>
  isObject(value) && typeof value.toJSON === "function" ? value.toJSON() : value;
