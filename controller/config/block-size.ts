import { bitsOf, type Family, type Prefix } from "@podwire/shared/ip";
import { DEFAULT_BLOCK_SIZE } from "../api/pool.ts";

/** The longest prefix of a block, which needs room for its network, its gateway and a pod. */
const MAX_BLOCK_PREFIX = { 4: 30, 6: 126 };

/** A family is absent where its block size is left to the controller. */
export type BlockSizes = Partial<Record<Family, number>>;

/** Matches prefix lengths to families where the ranges are not known yet, so that only their values can tell. */
export function blockSizesByValue(lengths: number[]): BlockSizes {
  const [only] = lengths;
  if (only === undefined) return {};
  if (lengths.length === 2) return blockSizes(lengths, []);
  const family = only > bitsOf(4) ? 6 : 4;
  return { [family]: blockSizes(family === 4 ? lengths : [DEFAULT_BLOCK_SIZE[4], only], [])[family] };
}

/** Matches prefix lengths to families by the order of the ranges, and checks that each range can be cut so. */
export function blockSizes(lengths: number[], ranges: Prefix[]): Record<Family, number> {
  const sizes = { ...DEFAULT_BLOCK_SIZE };
  // With more lengths than ranges there is no order to go by, but an IPv4 length is the shorter.
  const spare = lengths.length > ranges.length;
  const families: Family[] = spare ? [4, 6] : ranges.map((range) => range.family);
  const ordered = spare ? lengths.toSorted((a, b) => a - b) : lengths;
  for (const [index, family] of families.entries()) {
    sizes[family] = ordered[index] ?? sizes[family];
    if (sizes[family] > MAX_BLOCK_PREFIX[family]) {
      const order = ranges.length > 1 ? ", and give the lengths in the order of the ranges" : "";
      throw new Error(
        `an IPv${family} block of /${sizes[family]} holds no pod; use ${MAX_BLOCK_PREFIX[family]} or less${order}`,
      );
    }
  }
  for (const range of ranges) {
    const [size, longest] = [sizes[range.family], MAX_BLOCK_PREFIX[range.family]];
    if (size >= range.length) continue;
    const fix =
      range.length > longest
        ? "widen clusterCidr"
        : `set blockSize from ${range.length} to ${longest} for it, or widen clusterCidr`;
    throw new Error(`a block of /${size} does not fit in ${range}; ${fix}`);
  }
  return sizes;
}
