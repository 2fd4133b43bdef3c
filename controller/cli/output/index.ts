export { type OutputOptions, outputOption, printLines, report } from "./print.ts";
export { printable } from "./printable.ts";
export { type Cell, formatFields, formatTable, Styled } from "./table.ts";
