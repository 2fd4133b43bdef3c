// Seeded questions. Their text is made here without the library, so that it cannot hide a fault of its own.

import fc from "fast-check";

export type Question = [kind: string, ...args: string[]];

const SPECIAL_GROUPS = [0, 0, 0, 0, 1, 0xffff, 0xffff, 0x7fff, 0x8000, 0xfe80, 0xfebf, 0xfec0, 0xfc00, 0xff01, 0xff02];
const SPECIAL_BYTES = [0, 0, 1, 10, 16, 31, 32, 127, 128, 168, 169, 172, 192, 224, 239, 240, 254, 255, 255];

export function makeQuestions(count: number, seed: number): Question[] {
  const seeds = fc.sample(fc.noBias(fc.integer({ min: 1, max: 2 ** 31 - 2 })), { seed, numRuns: count });
  return seeds.map((state, index) => {
    // Park and Miller's generator.
    const below = (n: number): number => {
      state = (state * 48271) % (2 ** 31 - 1);
      return state % n;
    };
    return makeQuestion(index, below);
  });
}

function makeQuestion(index: number, below: (n: number) => number): Question {
  const number = (special: number[], limit: number): number =>
    below(4) ? (special[below(special.length)] ?? 0) : below(limit);
  const parts = (isV4: boolean): number[] =>
    Array.from({ length: isV4 ? 4 : 8 }, () => (isV4 ? number(SPECIAL_BYTES, 256) : number(SPECIAL_GROUPS, 65536)));
  const near = (base: number[]): number[] => {
    const kept = below(base.length + 1);
    return [...base.slice(0, kept), ...parts(base.length === 4).slice(kept)];
  };
  const spell = (values: number[]): string => {
    if (values.length === 4) return values.join(".");
    const text = values.map((value) => value.toString(16).padStart(below(5), "0")).join(":");
    const short = below(3) ? text.replace(/(^|:)(0+(:|$))+/, "::") : text;
    return below(4) ? short : short.toUpperCase();
  };
  const address = (): string => {
    const form = below(8);
    if (form === 0) return `::ffff:${spell(parts(true))}`;
    return form === 1 ? spell(parts(false)).replace(/\w+:\w+$/, spell(parts(true))) : spell(parts(form < 5));
  };
  const zoned = (): string => address() + (below(8) ? "" : "%eth0");
  const typo = (text: string): string => {
    if (below(3)) return text;
    const at = below(text.length + 1);
    return text.slice(0, at) + "0019afgx:::..%/- +[]@`".charAt(below(26)) + text.slice(at + below(3));
  };
  const range = (base: number[]): string => {
    const [x, y] = [near(base), near(base)];
    const order = x.map((value, at) => value - (y[at] ?? 0)).find(Boolean) ?? 0;
    return (order < 0 ? [x, y] : [y, x]).map(spell).join("-");
  };
  const bases = [parts(true), parts(false)];
  const base = (): number[] => bases[below(2)] ?? [];
  const prefix = (values: number[]): string => `${spell(values)}/${below(values.length === 4 ? 33 : 129)}`;
  const set = (): string => Array.from({ length: below(5) }, () => range(base())).join(" ");

  const turn = index % 20;
  if (turn < 8) return ["address", typo(zoned())];
  if (turn < 10) return ["endpoint", typo(`${below(2) ? `[${zoned()}]` : address()}:${below(70000)}`)];
  if (turn < 14) return ["prefix", typo(below(2) ? prefix(base()) : `${zoned()}/${below(132)}`)];
  if (turn < 17) return ["pair", prefix(near(base())), prefix(near(base()))];
  if (turn < 19) return ["range", typo(below(5) ? range(base()) : `${address()}-${address()}`)];
  return ["sets", set(), set(), range(base()), `${below(129)}`];
}
