export {
  formatJson,
  formatYaml,
  isForPeople,
  type OutputOptions,
  outputOption,
  printLines,
  printNotes,
  report,
} from "./print.ts";
export { printable } from "./printable.ts";
export { type Cell, formatFields, formatTable, Styled } from "./table.ts";
