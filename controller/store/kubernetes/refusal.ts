import * as z from "zod/mini";
import { type Failure, StoreError } from "../index.ts";

const status = z.object({
  code: z.optional(z.number()),
  message: z.string(),
  details: z.optional(z.object({ name: z.optional(z.string()) })),
});

/** An error that the API server itself answered with. */
export class Refusal extends StoreError {
  readonly code: number;
  /** Whether it is about one object. A 404 that is not means that the whole kind is unknown. */
  readonly namesObject: boolean;

  /**
   * `body` is a Status object, or the text that a proxy or an unknown path gave in its place. `unauthorized` is what
   * to say of a 401.
   */
  constructor(action: string, httpCode: number, body: unknown, unauthorized = "check the token or client certificate") {
    const { code = httpCode, message = String(body).trim().slice(0, 200), details } = status.safeParse(body).data ?? {};
    const namesObject = Boolean(details?.name);
    super(failureOf(code), `${action}: ${message} (HTTP ${code})${adviceFor(code, namesObject, unauthorized)}`);
    this.code = code;
    this.namesObject = namesObject;
  }
}

function failureOf(code: number): Failure {
  if (code === 404) return "missing";
  if (code === 409) return "conflict";
  return code >= 400 && code < 500 && ![408, 410, 429].includes(code) ? "refused" : "unavailable";
}

function adviceFor(code: number, namesObject: boolean, unauthorized: string): string {
  if (code === 401) return `; ${unauthorized}`;
  if (code >= 300 && code < 400) return "; podwire follows no redirect, so give the API server's final address";
  return code === 404 && !namesObject ? "; check that its CustomResourceDefinition is installed" : "";
}

/** Checks a successful answer, which something other than an API server may have given. */
export function expecting<T>(schema: z.ZodMiniType<T>, answer: unknown): T {
  const { success, data, error } = schema.safeParse(answer);
  if (success) return data;
  const place = error.issues[0]?.path.join(".") || "its top level";
  throw new StoreError("unavailable", `the answer is not a Kubernetes API server's (see ${place}); check the address`);
}
