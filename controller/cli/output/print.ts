import { hasCode } from "@podwire/shared/system/libc";
import { Option } from "commander";
import { printable } from "./printable.ts";

export interface OutputOptions {
  output: string;
}

/** `-o`. The first format is the default. */
export function outputOption(formats: readonly string[] = ["table", "json"]): Option {
  return new Option("-o, --output <format>", "how to print the answer").choices(formats).default(formats[0]);
}

/** Prints `data` for `-o json`, and otherwise the lines for people. */
export function report({ output }: OutputOptions, data: unknown, toLines: () => readonly string[]): Promise<void> {
  return printLines(output === "json" ? [formatJson(data)] : toLines());
}

/** Formats JSON output. A bigint becomes a string, because most JSON readers would round it. */
export function formatJson(data: unknown): string {
  const json = JSON.stringify(data, (_, value: unknown) => (typeof value === "bigint" ? `${value}` : value), 2);
  return json.replace(/[^\n -~]+/g, printable);
}

/** Resolves once the lines are written, or the reader has had enough, as `head` does. They must be printable. */
export function printLines(lines: readonly string[]): Promise<void> {
  if (lines.length === 0) return Promise.resolve();
  return new Promise((resolve, reject) => {
    const fail = (error: Error): void => {
      if (hasCode(error, "EPIPE")) resolve();
      else reject(new Error(`cannot write the output: ${error.message}`, { cause: error }));
    };
    process.stdout.once("error", fail);
    process.stdout.write(`${lines.join("\n")}\n`, (error) => {
      if (error) return;
      process.stdout.off("error", fail);
      resolve();
    });
  });
}
