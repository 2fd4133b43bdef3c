import { type Cell, formatTable, printable, Styled } from "../output/index.ts";
import type { Diagnosis } from "./diagnose.ts";

export function diagnosisAsLines({ node, passed, findings, unchecked, notes }: Diagnosis): string[] {
  const rows: Cell[][] = findings.flatMap(({ check, problem, remedy }) => [
    [check, new Styled("red", "fault"), problem],
    ["", "remedy", remedy],
  ]);
  const told = new Set<string>();
  for (const { check, reason } of unchecked) {
    rows.push([check, new Styled("yellow", "not run"), told.has(reason) ? "as above" : reason]);
    told.add(reason);
  }
  const summary = printable(`passed on node ${node}: ${passed.join(", ") || "nothing"}`);
  const verdict = rows.length > 0 ? [...formatTable(["check", "result", "details"], rows), ""] : ["nothing is wrong"];
  return [...verdict, summary, ...notes.map((note) => printable(`note: ${note}`))];
}
