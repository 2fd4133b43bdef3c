import type { Input } from "./input.ts";

/** One run of the plugin. */
export interface Call {
  cniVersion: string;
  input: Input;
  environment: Record<string, string | undefined>;
  /** Logs a problem without failing the call. */
  warn(message: string): void;
}

/** A plugin type that the executable can act as. Each verb returns the result to print, if any. */
export type Role = Record<"ADD" | "DEL" | "CHECK" | "STATUS" | "GC", (call: Call) => Promise<object | undefined>>;
