import { isatty } from "node:tty";
import { AddressError, AddressSet, parseList, parseSpan } from "@podwire/shared/ip";
import { messageOf, readText, readTextFile } from "@podwire/shared/system/text";
import { UsageError } from "../../config/usage-error.ts";
import { printable } from "../output/index.ts";
import { expandHostname } from "./hostnames.ts";

const MAX_BYTES = 64 * 2 ** 20;
/** For lists that are read into a set, and for the prefixes of an answer. */
export const MAX_PREFIXES = 2 ** 21;
/** For lists of which each entry is reported on. */
const MAX_REPORTED = 100_000;

const STDIN = "-";

/** Where a list comes from. With neither arguments nor files, it is standard input. */
export interface Sources {
  args: readonly string[];
  files: readonly string[];
}

/** A whole list in one argument: entries with commas between, or `@FILE`. */
export function sourcesOf(argument: string): Sources {
  return argument.startsWith("@") ? { args: [], files: [argument.slice(1)] } : { args: [argument], files: [] };
}

export function readsStdin({ args, files }: Sources): boolean {
  return files.includes(STDIN) || args.includes(STDIN) || args.length + files.length === 0;
}

/** Nothing is named and nothing is piped in, so reading would wait on the keyboard. */
export function hasNoList({ args, files }: Sources): boolean {
  return args.length + files.length === 0 && isatty(0);
}

export async function readSet(sources: Sources): Promise<AddressSet> {
  return AddressSet.of(await readEntries(sources, parseSpan, MAX_PREFIXES));
}

/** The entries of a list that must have some. */
export async function readTargets<T>(sources: Sources, parse: (entry: string) => T): Promise<T[]> {
  const targets = [...(await readEntries(sources, parse, MAX_REPORTED))];
  if (targets.length === 0) throw new UsageError("the list is empty; give at least one address or prefix");
  return targets;
}

async function readEntries<T>(sources: Sources, parse: (entry: string) => T, most: number): Promise<Iterable<T>> {
  if (hasNoList(sources)) {
    throw new UsageError("give a list as arguments, with --file, or through a pipe");
  }
  // Joined first, so that a mask or a range that the shell split at its spaces is one entry again.
  const words = [...parseList(sources.args.filter((argument) => argument !== STDIN).join(" "), (word) => word)];
  const given: T[] = [];
  for (const word of words) given.push(...(await expandHostname(word)).map((text) => parse(text)));
  const files = new Set(readsStdin(sources) ? [...sources.files, STDIN] : sources.files);
  return (function* () {
    yield* given;
    let count = given.length;
    for (const file of files) {
      const name = file === STDIN ? "standard input" : printable(file);
      try {
        for (const entry of parseList(readFile(file, name), parse)) {
          if (++count > most)
            throw new UsageError(`${name} takes the list past its limit of ${most} entries; split it`);
          yield entry;
        }
      } catch (error) {
        throw error instanceof AddressError ? new UsageError(`${name}, ${error.message}`, { cause: error }) : error;
      }
    }
  })();
}

function readFile(file: string, name: string): string {
  try {
    return file === STDIN ? readText(0, MAX_BYTES, "it") : readTextFile(file, MAX_BYTES, "it");
  } catch (error) {
    throw new UsageError(`cannot read ${name}: ${printable(messageOf(error))}`, { cause: error });
  }
}
