import { hasCode } from "@podwire/shared/system/libc";
import { Option } from "commander";
import { printable } from "./printable.ts";

export interface OutputOptions {
  output: string;
}

/** `-o`. The first format is the default. */
export function outputOption(formats: readonly string[] = ["table", "json", "yaml"]): Option {
  return new Option("-o, --output <format>", "how to print the answer").choices(formats).default(formats[0]);
}

export const isForPeople = ({ output }: OutputOptions): boolean => output === "table";

/** Prints `data` for `-o json` and `-o yaml`, and otherwise the lines for people. */
export async function report(
  { output }: OutputOptions,
  data: unknown,
  toLines: () => readonly string[],
): Promise<void> {
  if (output === "yaml") return printLines(await formatYaml(data));
  return printLines(output === "json" ? [formatJson(data)] : toLines());
}

/** Prints what is no part of the answer, on standard error. */
export function printNotes(notes: string[]): void {
  for (const note of notes) console.error(`podwire: ${printable(note)}`);
}

/** The same data as `formatJson`, in YAML that Kubernetes' tools read alike. */
export async function formatYaml(data: unknown): Promise<string[]> {
  const { Document, visit } = await import("yaml");
  const document = new Document(JSON.parse(formatJson(data)), { version: "1.1" });
  // Only between double quotes does an escape keep a character's value.
  visit(document, {
    Scalar(_, scalar) {
      if (typeof scalar.value === "string" && printable(scalar.value) !== scalar.value) scalar.type = "QUOTE_DOUBLE";
    },
  });
  const text = document.toString({ lineWidth: 0, blockQuote: false, doubleQuotedAsJSON: true, directives: false });
  return text.trimEnd().split("\n").map(printable);
}

/** Formats JSON output. A bigint becomes a string, because most JSON readers would round it. */
export function formatJson(data: unknown, indent = 2): string {
  const json = JSON.stringify(data, (_, value: unknown) => (typeof value === "bigint" ? `${value}` : value), indent);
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
