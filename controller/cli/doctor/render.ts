import { type Cell, formatTable, printable, Styled } from "../output/index.ts";
import type { Diagnosis } from "./diagnose.ts";

const HEADING = ["check", "result", "details"];

function rowsOf({ findings, unchecked }: Diagnosis): Cell[][] {
  const rows: Cell[][] = findings.flatMap(({ check, problem, remedy }) => [
    [check, new Styled("red", "fault"), problem],
    ["", "remedy", remedy],
  ]);
  const told = new Set<string>();
  for (const { check, reason } of unchecked) {
    rows.push([check, new Styled("yellow", "not run"), told.has(reason) ? "as above" : reason]);
    told.add(reason);
  }
  return rows;
}

export function diagnosisAsLines(diagnosis: Diagnosis): string[] {
  const { node, passed, notes } = diagnosis;
  const rows = rowsOf(diagnosis);
  const summary = printable(`passed on node ${node}: ${passed.join(", ") || "nothing"}`);
  const verdict = rows.length > 0 ? [...formatTable(HEADING, rows), ""] : ["nothing is wrong"];
  return [...verdict, summary, ...notes.map((note) => printable(`note: ${note}`))];
}

/** A healthy node takes one line. The notes that many share are left to the tally. */
export function oneOfManyAsLines(diagnosis: Diagnosis): string[] {
  const { node, passed } = diagnosis;
  const rows = rowsOf(diagnosis);
  if (rows.length === 0) return [printable(`node ${node}: passed ${passed.length} checks`)];
  return [printable(`node ${node}:`), ...formatTable(HEADING, rows).map((line) => `  ${line}`)];
}

export function tallyAsLines(diagnoses: Diagnosis[]): string[] {
  const faulty = diagnoses.filter(({ findings }) => findings.length > 0).length;
  const partial = diagnoses.filter(({ findings, unchecked }) => findings.length === 0 && unchecked.length > 0).length;
  const notes = new Set(diagnoses.flatMap((diagnosis) => diagnosis.notes));
  return [
    "",
    `of ${diagnoses.length} nodes: ${diagnoses.length - faulty - partial} passed, ${faulty} with faults, ${partial} not fully checked`,
    ...Array.from(notes, (note) => printable(`note: ${note}`)),
  ];
}
