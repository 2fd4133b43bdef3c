import { LockTimeout } from "@podwire/shared/system/lock";
import { messageOf } from "@podwire/shared/system/text";

/** The codes of the CNI specification, then podwire's own. */
export const CODE = {
  incompatibleVersion: 1,
  unsupportedField: 2,
  unknownContainer: 3,
  badEnvironment: 4,
  io: 5,
  undecodable: 6,
  badConfig: 7,
  badNamespace: 8,
  tryAgain: 11,
  unavailable: 50,
  interfaceExists: 100,
  drifted: 101,
  addressTaken: 102,
  internal: 999,
} as const;

export class CniError extends Error {
  readonly code: number;
  /** What to do next. */
  readonly details: string;

  constructor(code: number, message: string, details: string) {
    super(message);
    this.code = code;
    this.details = details;
  }
}

export function unsupported(key: string, details: string): CniError {
  return new CniError(CODE.unsupportedField, `the key "${key}" is not supported`, details);
}

export interface ErrorObject {
  cniVersion: string;
  code: number;
  msg: string;
  details: string;
}

export function errorObject(error: unknown, cniVersion: string, verb: string | undefined): ErrorObject {
  const { code, message, details } = classify(error);
  const word = verb === "DEL" ? unmistakable : (text: string): string => text;
  return { cniVersion, code, msg: word(message), details: word(details) };
}

function classify(error: unknown): CniError {
  if (error instanceof CniError) return error;
  if (error instanceof LockTimeout) return new CniError(CODE.tryAgain, error.message, "The call is safe to repeat.");
  if (error instanceof Error && "code" in error && /^E[A-Z0-9]+$/.test(String(error.code))) {
    const next = "Check that the plugin runs as root, and that its state directory is writable and has space.";
    return new CniError(CODE.io, error.message, next);
  }
  return new CniError(CODE.internal, messageOf(error), "This is a fault in podwire; please report it.");
}

// Rewords the phrases that make containerd take a failed DEL for a success, and never retry.
function unmistakable(text: string): string {
  return text.replace(/not found|no such file or directory/g, "missing");
}
