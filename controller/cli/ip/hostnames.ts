import { lookup } from "node:dns/promises";
import { Address, Mac, Prefix } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import { UsageError } from "../../config/usage-error.ts";

/** An argument as it is or, for `HOST` and `HOST/LENGTH`, the text of each of the host's addresses or networks. */
export async function expandHostname(argument: string): Promise<string[]> {
  const [, host = "", length] = /^([^/]+)(?:\/(0|[1-9]\d{0,2}))?$/.exec(argument.trim()) ?? [];
  if (!isHostname(host)) return [argument];
  const addresses = await resolve(host);
  if (length === undefined) return addresses.map(String);
  // One length cannot suit both families.
  const family = Number(length) <= 32 ? 4 : 6;
  const matching = addresses.filter((address) => address.family === family);
  if (matching.length === 0) throw new UsageError(`${host} has no IPv${family} address, which /${length} calls for`);
  return matching.map((address) => Prefix.of(address, Number(length)).toString());
}

/** The system's resolver reads `010.0.0.1`, `0x7f.1` and `2130706433` as addresses, so those must never reach it. */
export function isHostname(text: string): boolean {
  return (
    text.length <= 253 &&
    /^[a-z\d][a-z\d-]*(\.[a-z\d][a-z\d-]*)*\.?$/i.test(text) &&
    /(^|\.)[a-z][a-z\d-]*\.?$/i.test(text) &&
    !/^\d+\./.test(text) &&
    Mac.tryParse(text) === undefined
  );
}

async function resolve(host: string): Promise<Address[]> {
  try {
    const found = await lookup(host, { all: true });
    const texts = new Set(found.map(({ address }) => address));
    return Array.from(texts, (text) => Address.parse(text).withoutZone()).sort(Address.compare);
  } catch (error) {
    const advice = "check the spelling or, if it is a file, use --file";
    throw new UsageError(`"${host}" is neither an address nor a host that resolves (${messageOf(error)}); ${advice}`, {
      cause: error,
    });
  }
}
