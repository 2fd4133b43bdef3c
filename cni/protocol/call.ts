import type { Input } from "./input.ts";

/** One run of the plugin. */
export interface Call {
  cniVersion: string;
  input: Input;
  environment: Record<string, string | undefined>;
  /** Notes something that went wrong without failing the call. */
  warn(message: string): void;
}

/** What the executable can be to a runtime. A verb gives what to print, if anything. */
export type Role = Record<"ADD" | "DEL" | "CHECK" | "STATUS" | "GC", (call: Call) => Promise<object | undefined>>;
