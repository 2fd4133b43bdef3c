import { Address, type Family, Prefix } from "@podwire/shared/ip";

/** Seeded prefixes in no order, sparse enough that most survive a merge: IPv4 /24 to /32, IPv6 /48 to /64. */
export function prefixTexts(family: Family, count: number): string[] {
  const next = seeded(family);
  return Array.from({ length: count }, () => {
    const length = family === 4 ? 24 + (next() % 9) : 48 + (next() % 17);
    return flat(Prefix.of(randomAddress(family, next), length));
  });
}

/** Seeded addresses, of which every other one lies in one of `prefixes`. */
export function probeTexts(family: Family, prefixes: readonly string[], count: number): string[] {
  const next = seeded(family + 100);
  return Array.from({ length: count }, (_, index) =>
    flat(index % 2 ? randomAddress(family, next) : Prefix.parse(prefixes[next() % prefixes.length] ?? "").last),
  );
}

function randomAddress(family: Family, next: () => number): Address {
  if (family === 4) return Address.fromBigInt(4, BigInt(next()));
  const top = 0x2000_0000 + (next() % 2 ** 24);
  return Address.fromBigInt(
    6,
    [top, next(), next(), next()].reduce((sum, word) => (sum << 32n) | BigInt(word), 0n),
  );
}

/** As text read from a file is: in one piece, so that no contestant pays for joining it. */
function flat(value: Address | Prefix): string {
  return Buffer.from(value.toString()).toString();
}

/** Marsaglia's xorshift32. */
function seeded(seed: number): () => number {
  let state = Math.imul(seed, 0x9e3779b9);
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return state >>> 0;
  };
}
