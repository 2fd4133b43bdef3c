import { run } from "./process.ts";

/**
 * The kernel ends a process that passes these. Processor time hardly depends on the machine's load.
 * The memory includes about 600 MiB that Node reserves without using it.
 */
export interface Caps {
  seconds: number;
  mebibytes: number;
}

export const capped = (command: string[], { seconds, mebibytes }: Caps) => [
  "prlimit",
  "--core=0",
  `--cpu=${seconds}`,
  `--data=${mebibytes * 2 ** 20}`,
  ...command,
];

/** Caps a daemon that has started, and whatever it runs from now on. The time that it has used counts. */
export const cap = ({ pid }: { pid: number }, caps: Caps) => run(capped([`--pid=${pid}`], caps));
