/**
 * A command line that the kernel ends if it passes these. Processor time hardly depends on the machine's load.
 * The memory includes about 600 MiB that Node reserves without using it.
 */
export const capped = (command: string[], { seconds, mebibytes }: { seconds: number; mebibytes: number }) => [
  "prlimit",
  "--core=0",
  `--cpu=${seconds}`,
  `--data=${mebibytes * 2 ** 20}`,
  ...command,
];
