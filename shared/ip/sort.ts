/** Below this, an insertion sort beats the fixed cost of counting. */
const FEW = 48;

/**
 * The order of `count` rows of `2 * width` words by their first `width` words. A radix sort takes linear time
 * whatever the input, and several times less than `Array.prototype.sort`, which calls back for each comparison.
 */
export function sortedOrder(words: Uint32Array, width: number, count: number): Uint32Array {
  // Each row is carried as a pair of one key word and its index, so that a pass reads memory in order.
  const pairs = new Uint32Array(2 * count);
  const spare = new Uint32Array(count < FEW ? 0 : 2 * count);
  const starts = new Uint32Array(count < FEW ? 0 : 256);
  for (let row = 0; row < count; row++) pairs[2 * row + 1] = row;

  const sortBy = (word: number, start: number, end: number): void => {
    for (let at = start; at < end; at += 2) pairs[at] = words[(pairs[at + 1] ?? 0) * 2 * width + word] ?? 0;
    if (end - start < 2 * FEW) insertionSort(pairs, start, end);
    else {
      for (let shift = 0; shift < 32; shift += 16) {
        distribute(pairs, spare, starts, start, end, shift);
        distribute(spare, pairs, starts, start, end, shift + 8);
      }
    }
    if (word + 1 === width) return;
    for (let from = start, to = start; from < end; from = to) {
      while (to < end && pairs[to] === pairs[from]) to += 2;
      if (to - from > 2) sortBy(word + 1, from, to);
    }
  };
  sortBy(0, 0, pairs.length);

  for (let row = 0; row < count; row++) pairs[row] = pairs[2 * row + 1] ?? 0;
  return pairs.subarray(0, count);
}

/** One stable pass on the byte at `shift`. */
function distribute(
  from: Uint32Array,
  to: Uint32Array,
  starts: Uint32Array,
  start: number,
  end: number,
  shift: number,
): void {
  starts.fill(0);
  for (let at = start; at < end; at += 2) {
    const byte = ((from[at] ?? 0) >>> shift) & 0xff;
    starts[byte] = (starts[byte] ?? 0) + 2;
  }
  for (let byte = 0, next = start; byte < 256; byte++) {
    const size = starts[byte] ?? 0;
    starts[byte] = next;
    next += size;
  }
  for (let at = start; at < end; at += 2) {
    const key = from[at] ?? 0;
    const byte = (key >>> shift) & 0xff;
    const place = starts[byte] ?? 0;
    starts[byte] = place + 2;
    to[place] = key;
    to[place + 1] = from[at + 1] ?? 0;
  }
}

function insertionSort(pairs: Uint32Array, start: number, end: number): void {
  for (let next = start + 2; next < end; next += 2) {
    const key = pairs[next] ?? 0;
    const index = pairs[next + 1] ?? 0;
    let at = next;
    for (; at > start && (pairs[at - 2] ?? 0) > key; at -= 2) {
      pairs[at] = pairs[at - 2] ?? 0;
      pairs[at + 1] = pairs[at - 1] ?? 0;
    }
    pairs[at] = key;
    pairs[at + 1] = index;
  }
}
