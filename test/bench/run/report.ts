// Prints a benchmark's results as a Markdown table, a row at a time. A missed target sets the exit code.
import { median, ratioOf } from "./measure.ts";

/** With no bound, a figure is only reported. */
export interface Target {
  atMost?: number;
  atLeast?: number;
}

const COLUMNS = ["Measure", "podwire", "Beside", "Peer", "Ratio (95% range)", "Target"];

export function printHeading(title: string): void {
  console.log(`\n${title}\n`);
  printRow(COLUMNS);
  printRow(COLUMNS.map(() => "---"));
}

/** The medians of two contestants of one `interleave`, and their ratio beside its target. */
export function printRatio(
  measure: string,
  { ours, theirs, peer, unit, ...target }: { ours: number[]; theirs: number[]; peer: string; unit: string } & Target,
): void {
  const { ratio, low, high } = ratioOf(ours, theirs);
  const spread = `${ratio.toFixed(2)} (${low.toFixed(2)} to ${high.toFixed(2)})`;
  printRow([measure, figure(median(ours), unit), peer, figure(median(theirs), unit), spread, verdict(ratio, target)]);
}

/** A figure that has no peer, such as memory. */
export function printFigure(measure: string, { value, unit, ...target }: { value: number; unit: string } & Target) {
  printRow([measure, figure(value, unit), "-", "-", "-", verdict(value, target, ` ${unit}`)]);
}

function verdict(value: number, { atMost, atLeast }: Target, unit = ""): string {
  if (atMost === undefined && atLeast === undefined) return "-";
  const isMet = value <= (atMost ?? Infinity) && value >= (atLeast ?? -Infinity);
  if (!isMet) process.exitCode = 1;
  return `${atMost === undefined ? `at least ${atLeast}` : `at most ${atMost}`}${unit}: ${isMet ? "met" : "MISSED"}`;
}

function figure(value: number, unit: string): string {
  const digits = value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return `${value.toLocaleString("en", digits)} ${unit}`;
}

const printRow = (cells: string[]): void => console.log(`| ${cells.join(" | ")} |`);
