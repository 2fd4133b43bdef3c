import { explain } from "@podwire/shared/contracts/schemas";
import { messageOf, readText, TooLarge } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import { CniError, CODE } from "./errors.ts";

export type Input = Record<string, unknown>;

const LIMIT_BYTES = 4 * 2 ** 20;
const LIMIT_DEPTH = 32;
/** The most JSON values in a config. Validating a value takes far more memory than its text does. */
const LIMIT_VALUES = 50_000;

export function readInput(): string {
  try {
    return readText(0, LIMIT_BYTES, "the network config");
  } catch (error) {
    if (error instanceof TooLarge) throw new CniError(CODE.undecodable, error.message, "Send a smaller one.");
    throw error;
  }
}

export function decodeInput(text: string): Input {
  const refuse = (why: string): CniError =>
    new CniError(CODE.undecodable, `the network config ${why}`, "Send one JSON object on standard input.");
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw refuse(`is not JSON: ${messageOf(error)}`);
  }
  if (!isObject(value)) throw refuse("is not an object");
  let values = 0;
  const walk = (inner: unknown, depth: number): void => {
    if (typeof inner !== "object" || inner === null) return;
    if (depth > LIMIT_DEPTH) throw refuse(`is nested deeper than the limit of ${LIMIT_DEPTH} levels`);
    const parts = Array.isArray(inner) ? inner : Object.values(inner);
    values += parts.length;
    if (values > LIMIT_VALUES) throw refuse(`holds more than the limit of ${LIMIT_VALUES} values`);
    for (const part of parts) walk(part, depth + 1);
  };
  walk(value, 1);
  return value;
}

/** Checks a part of the config. `path` names the part in an error. */
export function validate<T>(schema: z.ZodMiniType<T>, value: unknown, path = ""): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  throw badConfig(`${path && `${path}: `}${explain(result.error)}`);
}

export function badConfig(why: string, details = "Correct it; docs/plugin.md lists every key."): CniError {
  return new CniError(CODE.badConfig, `bad network config: ${why}`, details);
}

/** The value under `key` in any letter case, as Go reads it: containerd writes `HostPort`. Null counts as absent. */
export function field(value: unknown, key: string): unknown {
  if (!isObject(value)) return undefined;
  const lower = key.toLowerCase();
  return (
    value[key in value ? key : (Object.keys(value).find((name) => name.toLowerCase() === lower) ?? key)] ?? undefined
  );
}

/** An object schema that finds its keys as `field` does. */
export function anyCase<Shape extends z.core.$ZodShape>(shape: Shape): z.ZodMiniType<z.output<z.ZodMiniObject<Shape>>> {
  const fold = (value: unknown): unknown =>
    isObject(value) ? Object.fromEntries(Object.keys(shape).map((key) => [key, field(value, key)])) : value;
  return z.pipe(z.transform(fold), z.object(shape));
}

export function isObject(value: unknown): value is Input {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
