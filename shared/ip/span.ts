import { Address } from "./address.ts";
import { AddressError, refusal } from "./error.ts";
import { lengthOfMask } from "./mask.ts";
import { Prefix } from "./prefix.ts";
import { Range, type Span } from "./range.ts";

const MAX_ENTRY = 200;

/** Reads an address, a prefix (`10.0.0.0/24`, `10.0.0.0/255.255.255.0`) or a range. It refuses host bits and zones. */
export function parseSpan(text: string): Span {
  const prefix = Prefix.tryParse(text);
  if (prefix) return prefix;
  if (text.includes("%")) throw refusal(text, "an address, prefix or range", "these take no zone; remove it");
  if (text.includes("/") || text.includes(" ")) return Prefix.parse(maskToLength(text));
  return text.includes("-") ? Range.parse(text) : Address.parse(text);
}

/** Rewrites `10.0.0.5/255.255.255.0` or `10.0.0.5 255.255.255.0` as `10.0.0.5/24`, and leaves other text alone. */
export function maskToLength(text: string): string {
  const [, address, mask] = /^([\d.]+)[/ ](\d+\.[\d.]+)$/.exec(text) ?? [];
  return mask === undefined ? text : `${address}/${lengthOfMask(Address.parse(mask))}`;
}

/**
 * Reads a list as people write it: entries apart by lines, commas, semicolons or spaces, maybe in quotes, with
 * blank lines and `#` comments. `parse` reads each entry as it is asked for, and an error names its line.
 */
export function* parseList<T>(text: string, parse: (entry: string) => T): Generator<T, undefined> {
  const lineEnd = /\r\n?|\n|$/g;
  for (let start = 0, number = 1; start < text.length; start = lineEnd.lastIndex, number++) {
    const line = text.slice(start, lineEnd.exec(text)?.index);
    try {
      // Most lines are one clean entry.
      if (/^[\w.:/-]+$/.test(line)) yield parse(line);
      else if (line !== "") for (const entry of networkEntriesOf(line)) yield parse(entry);
    } catch (error) {
      throw error instanceof AddressError
        ? new AddressError(`line ${number}: ${error.message}`, { cause: error })
        : error;
    }
  }
}

function* networkEntriesOf(line: string): Generator<string, undefined> {
  const comment = line.indexOf("#");
  let entry = "";
  for (const [word] of (comment < 0 ? line : line.slice(0, comment)).matchAll(/[^\s,;"']+|[,;]+/g)) {
    if (entry.length > MAX_ENTRY) throw refusal(entry, "an entry", `it is over ${MAX_ENTRY} characters long`);
    const isSeparator = word[0] === "," || word[0] === ";";
    if (!isSeparator && (entry.endsWith("-") || word.startsWith("-"))) entry += word;
    // No host has an address that begins like a netmask or a wildcard mask, so this is not a second entry.
    else if (/^(255|0)\.[\d.]+$/.test(word) && /^[\d.]+$/.test(entry)) entry += ` ${word}`;
    else {
      if (entry !== "") yield entry;
      entry = isSeparator ? "" : word;
    }
  }
  if (entry !== "") yield entry;
}
