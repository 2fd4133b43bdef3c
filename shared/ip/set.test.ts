import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Address, AddressSet, fillGaps, Prefix, parseSpan, Range } from "./index.ts";

// The model is 256 booleans. Its windows lie at both ends of each family and across each word's carry.
const WINDOWS = [
  "0.0.0.0",
  "127.255.255.128",
  "255.255.255.0",
  "::",
  "::ffff:ff80",
  "::ffff:ffff:ffff:ff80",
  "7fff:ffff:ffff:ffff:ffff:ffff:ffff:ff80",
  "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ff00",
].map(Address.parse);
const piece = fc
  .tuple(fc.nat(255), fc.oneof(fc.nat(2), fc.nat(70)))
  .map(([at, more]) => [at, Math.min(255, at + more)]);
const pieces = fc.oneof(
  fc.array(piece, { maxLength: 8 }),
  fc.array(
    fc.nat(255).map((at) => [at, at]),
    { minLength: 60, maxLength: 200 },
  ),
);
const window = fc.constantFrom(...WINDOWS);
const check = (property) => fc.assert(property, { seed: 7, numRuns: 300 });

const rangeIn = (base, [from, to]) => Range.of(base.add(from), base.add(to));
const setIn = (base, list) => AddressSet.of(list.map((each) => rangeIn(base, each)));
const modelOf = (list) => Array.from({ length: 256 }, (_, at) => list.some(([from, to]) => from <= at && at <= to));

function runsOf(base, model) {
  return model.flatMap((held, at) =>
    held && !model[at - 1] ? [`${rangeIn(base, [at, [...model, false].indexOf(false, at) - 1])}`] : [],
  );
}

describe("against a boolean array", () => {
  test("union, intersection, difference and complement give the same ranges", () => {
    check(
      fc.property(window, pieces, pieces, (base, p, q) => {
        const [x, y, m, n] = [setIn(base, p), setIn(base, q), modelOf(p), modelOf(q)];
        const same = (set, rule) =>
          expect(set.ranges().map(String)).toEqual(
            runsOf(
              base,
              m.map((a, at) => rule(a, n[at])),
            ),
          );
        same(x, (a) => a);
        same(x.union(y), (a, b) => a || b);
        same(x.intersect(y), (a, b) => a && b);
        same(x.subtract(y), (a, b) => a && !b);
        same(x.complement().intersect(rangeIn(base, [0, 255])), (a) => !a);
        expect(x.size).toBe(BigInt(m.filter(Boolean).length));
        expect(x.size + x.complement().size).toBe(2n ** 32n + 2n ** 128n);
        expect(x.equals(y)).toBe(m.every((a, at) => a === n[at]));
        expect(x.contains(y)).toBe(m.every((a, at) => a || !n[at]));
        expect(x.overlaps(y)).toBe(m.some((a, at) => a && n[at]));
      }),
    );
  });

  test("addresses and ranges are found wholly or in part", () => {
    check(
      fc.property(window, pieces, piece, (base, p, probe) => {
        const [set, model] = [setIn(base, p), modelOf(p)];
        expect(model.map((_, at) => set.contains(base.add(at)))).toEqual(model);
        const slice = model.slice(probe[0], probe[1] + 1);
        expect(set.contains(rangeIn(base, probe))).toBe(slice.every(Boolean));
        expect(set.overlaps(rangeIn(base, probe))).toBe(slice.some(Boolean));
      }),
    );
  });

  test("prefixes are as large as can be, and text and bytes give the set back", () => {
    check(
      fc.property(window, pieces, (base, p) => {
        const set = setIn(base, p);
        for (const prefix of set.prefixes()) expect(set.contains(prefix.sibling())).toBe(false);
        expect(set.prefixes().reduce((sum, prefix) => sum + prefix.size, 0n)).toBe(set.size);
        expect(AddressSet.parse(set.toJSON()).ranges()).toEqual(set.ranges());
        expect(AddressSet.fromBytes(set.toBytes()).ranges()).toEqual(set.ranges());
      }),
    );
  });

  test("the best fit is the lowest in the smallest free aligned block", () => {
    const base = Address.parse("10.0.0.0");
    check(
      fc.property(pieces, fc.integer({ min: 24, max: 32 }), (p, length) => {
        const model = modelOf(p);
        const free = (at, size) => size <= 256 && model.slice(at - (at % size), at - (at % size) + size).every(Boolean);
        let best: string | undefined;
        for (let size = 2 ** (32 - length); size <= 256; size *= 2) {
          for (let at = 0; at < 256; at += size)
            if (free(at, size) && !free(at, 2 * size)) best ??= `10.0.0.${at}/${length}`;
        }
        expect(setIn(base, p).bestFit(4, length)?.toString()).toBe(best);
      }),
    );
  });
});

test("thousands of addresses that differ in any word come out in order", () => {
  const words = fc.sample(
    fc.array(fc.constantFrom(0n, 2n, 0x100n, 0x7fff0000n, 0x80000000n, 0xfffffffen), { minLength: 4, maxLength: 4 }),
    { seed: 7, numRuns: 5000 },
  );
  const values = words.map((each) => each.reduce((sum, word) => (sum << 32n) | word));
  const set = AddressSet.of(values.map((value) => Address.fromBigInt(6, value)));
  expect(set.ranges().map(({ first }) => first.toBigInt())).toEqual(
    [...new Set(values)].sort((x, y) => (x < y ? -1 : 1)),
  );
});

test("a set of many ranges, spread or crowded, holds what a scan of its ranges finds", () => {
  const shape = fc.record({
    family: fc.constantFrom(4, 6),
    spread: fc.integer({ min: 12, max: 128 }),
    atTop: fc.boolean(),
    seeds: fc.array(fc.noBias(fc.bigInt(0n, 2n ** 128n - 1n)), { minLength: 400, maxLength: 600 }),
  });
  const holds = fc.property(shape, ({ family, spread, atTop, seeds }) => {
    const end = 2n ** (family === 4 ? 32n : 128n) - 1n;
    const values = seeds.map((seed) => BigInt.asUintN(spread, seed) & end).map((low) => (atTop ? end - low : low));
    const [lower, upper] = [values[0], values[0] + ((2n ** BigInt(spread)) & end) / 16n];
    const address = (value) => Address.fromBigInt(family, value > end ? end : value);
    const set = AddressSet.of([...values.map(address), Range.of(address(lower), address(upper))]);
    const members = new Set(values);
    const probes = [
      0n,
      end,
      upper & end,
      ...values.flatMap((value) => [value, (value + 1n) & end, (value - 1n) & end]),
    ];
    const isHeld = (value) => members.has(value) || (value >= lower && value <= upper);
    expect(probes.filter((value) => set.contains(address(value)) !== isHeld(value))).toEqual([]);
  });
  fc.assert(holds, { seed: 7, numRuns: 60 });
});

test("the families stay apart, IPv4 first", () => {
  const set = AddressSet.parse(["::/0", "255.255.255.255"]);
  expect(`${set}`).toBe("255.255.255.255/32,::/0");
  expect(`${set.only(4)}`).toBe("255.255.255.255/32");
  expect(set.contains(Address.parse("10.0.0.1"))).toBe(false);
  expect(set.contains(Address.parse("fe80::1%eth0"))).toBe(false);
  expect(`${AddressSet.of([]).complement()}`).toBe("0.0.0.0/0,::/0");
});

test.each([
  [
    "10.0.0.0/24 10.0.0.64/26 1.1.1.0/24 1.0.0.0/8 3.4.5.6/32 3.4.5.8/31 2.2.2.224/27",
    "1.0.0.0/8,2.2.2.224/27,3.4.5.6/32,3.4.5.8/31,10.0.0.0/24",
  ],
  ["ff00::/13 ff08::/14 ff0c::/14 ff10::/12 ff20::/11 ff40::/10 ff80::/9", "ff00::/8"],
])("%s is summarised", (list, summary) => {
  expect(`${AddressSet.parse(list.split(" "))}`).toBe(summary);
});

test("gaps are filled around the outermost subnets, and strangers are dropped", () => {
  const used = ["10.0.0.0/27", "10.0.0.0/26", "10.9.0.0/24"].map(Prefix.parse);
  expect(fillGaps(Prefix.parse("10.0.0.0/24"), used).join(" ")).toBe("10.0.0.0/26 10.0.0.64/26 10.0.0.128/25");
});

describe("the stored form", () => {
  const stored = [1, 0, 0, 0, 2, 24, 10, 1, 2, 64 + 8, 0xfd];

  test("stays as it was released", () => {
    expect([...AddressSet.parse(["10.1.2.0/24", "fd00::/8"]).toBytes()]).toEqual(stored);
  });

  test("is refused when cut at any byte", () => {
    for (let end = 0; end < stored.length; end++) {
      expect(() => AddressSet.fromBytes(Uint8Array.from(stored.slice(0, end)))).toThrow("cut short");
    }
  });

  test.each([
    [stored.with(0, 2), "format version 2"],
    [stored.with(5, 33), "no prefix length"],
    [stored.with(5, 17), "host bits"],
    [[...stored, 0], "more bytes follow"],
  ])("is refused when damaged: %j", (bytes, reason) => {
    expect(() => AddressSet.fromBytes(Uint8Array.from(bytes))).toThrow(reason);
  });
});

test("a list of texts is read, and refused, as each of its entries would be", () => {
  const part = fc.constantFrom("0", "1", "10", "128", "255", "256", "01", "");
  const length = fc.constantFrom("0", "1", "8", "24", "31", "32", "33", "08", "", "x");
  const entry = fc.tuple(fc.array(part, { minLength: 3, maxLength: 5 }), length).map(([p, n]) => `${p.join(".")}/${n}`);
  const outcome = (read) => {
    try {
      return read().toString();
    } catch (error) {
      return error.message;
    }
  };
  fc.assert(
    fc.property(entry, (text) => {
      expect(outcome(() => AddressSet.parse([text]))).toBe(outcome(() => AddressSet.of([parseSpan(text)])));
    }),
    { seed: 1, numRuns: 20_000 },
  );
});

test.for([0n, 64n, 90n, 110n])("a list too long to sort in one part comes out in order (steps of 2^%s)", (shift) => {
  const count = 140_000;
  const nth = (index) => Address.fromBigInt(6, (BigInt(index) << shift) * (shift === 0n ? 2n : 1n));
  const set = AddressSet.of(Array.from({ length: count }, (_, index) => nth((index * 7919) % count)));
  const ranges = set.ranges();
  expect(ranges).toHaveLength(count);
  expect(ranges.findIndex(({ first, last }, index) => !first.equals(nth(index)) || !last.equals(first))).toBe(-1);
});
