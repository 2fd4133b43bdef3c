// Linear-time operations from ranges in normal form to ranges in normal form.

import { Address } from "./address.ts";
import { fillAfter } from "./bits.ts";
import { PackedRanges } from "./packed-ranges.ts";

export function union(x: PackedRanges, y: PackedRanges): PackedRanges {
  const both = new PackedRanges(x.family);
  for (const ranges of [x, y]) {
    for (let row = 0; row < ranges.count; row++) both.push(ranges.first(row), ranges.last(row));
  }
  return both.normalise();
}

export function intersection(x: PackedRanges, y: PackedRanges): PackedRanges {
  const common = new PackedRanges(x.family);
  for (let i = 0, j = 0; i < x.count && j < y.count; ) {
    const first = Address.compare(x.first(i), y.first(j)) > 0 ? x.first(i) : y.first(j);
    const last = Address.compare(x.last(i), y.last(j)) < 0 ? x.last(i++) : y.last(j++);
    if (Address.compare(first, last) <= 0) common.push(first, last);
  }
  return common;
}

export function complement(x: PackedRanges): PackedRanges {
  const gaps = new PackedRanges(x.family);
  let first: Address | undefined = new Address(x.family, 0, 0, 0, 0);
  for (let row = 0; row < x.count && first !== undefined; row++) {
    const last = x.first(row).previous();
    if (last !== undefined) gaps.push(first, last);
    first = x.last(row).next();
  }
  if (first !== undefined) gaps.push(first, fillAfter(first, 0));
  return gaps;
}
