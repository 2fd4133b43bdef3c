import { styleText } from "node:util";
import { printable } from "./printable.ts";

type Style = "bold" | "green" | "yellow" | "red";

/** Anything with a text. Undefined shows as "-". */
type Value = { toString(): string } | undefined;

export type Cell = Value | Styled;

/** A cell that has a colour on a terminal. The text must make sense without it. */
export class Styled {
  readonly style: Style;
  readonly value: Value;

  constructor(style: Style, value: Value) {
    this.style = style;
    this.value = value;
  }
}

/** Aligned columns under a heading. Every cell is made printable. */
export function formatTable(heading: readonly string[], rows: readonly Cell[][], colour = wantsColour()): string[] {
  return align([heading.map((title) => new Styled("bold", title.toUpperCase())), ...rows], colour);
}

/** A name and a value on each line, for one object. Fields with no value are left out. */
export function formatFields(fields: Record<string, Cell>, colour = wantsColour()): string[] {
  const present = Object.entries(fields).filter(([, value]) => value !== undefined);
  return align(
    present.map(([name, value]) => [new Styled("bold", name), value]),
    colour,
  );
}

function wantsColour(): boolean {
  return process.stdout.isTTY === true && process.stdout.hasColors();
}

function align(rows: readonly Cell[][], colour: boolean): string[] {
  const widths: number[] = [];
  for (const row of rows) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, textOf(cell).length);
  }
  return rows.map((row) =>
    row
      .map((cell, column) => {
        const text = textOf(cell);
        const padding = column === row.length - 1 ? "" : " ".repeat((widths[column] ?? 0) - text.length);
        return (
          (colour && cell instanceof Styled ? styleText(cell.style, text, { validateStream: false }) : text) + padding
        );
      })
      .join("  "),
  );
}

function textOf(cell: Cell): string {
  return printable((cell instanceof Styled ? cell.value : cell)?.toString() ?? "-");
}
