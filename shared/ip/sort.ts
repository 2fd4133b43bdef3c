/** Below this, an insertion sort beats the fixed cost of counting. */
const FEW = 48;

/**
 * A copy of `count` rows of `2 * width` words, in the order of their first `width` words; `words` is spoilt. A radix
 * sort takes linear time whatever the input, and several times less than `Array.prototype.sort`.
 */
export function sortedRows(words: Uint32Array, width: number, count: number): Uint32Array {
  const stride = 2 * width;
  if (width === 1) {
    // These rows are pairs as they stand, which spares an index, and a cache miss for each row to follow it.
    const pairs = words.slice(0, count * stride);
    sortPairs(pairs, words, 0, pairs.length);
    return pairs;
  }
  const order = sortedOrder(words, width, count);
  // Gathered in a loop of its own, so that the processor can wait for many cache misses at once.
  const rows = new Uint32Array(count * stride);
  for (let row = 0, to = 0; row < count; row++) {
    const from = (order[row] ?? 0) * stride;
    for (let word = 0; word < stride; word++) rows[to++] = words[from + word] ?? 0;
  }
  return rows;
}

function sortedOrder(words: Uint32Array, width: number, count: number): Uint32Array {
  // Each row is carried as a pair of one key word and its index, so that a pass reads memory in order.
  const pairs = new Uint32Array(2 * count);
  const spare = new Uint32Array(count < FEW ? 0 : 2 * count);
  for (let row = 0; row < count; row++) pairs[2 * row + 1] = row;

  const sortBy = (word: number, start: number, end: number): void => {
    for (let at = start; at < end; at += 2) pairs[at] = words[(pairs[at + 1] ?? 0) * 2 * width + word] ?? 0;
    sortPairs(pairs, spare, start, end);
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

/** By the first word of each pair. */
function sortPairs(pairs: Uint32Array, spare: Uint32Array, start: number, end: number): void {
  if (end - start < 2 * FEW) {
    insertionSort(pairs, start, end);
    return;
  }
  const starts = new Uint32Array(256);
  for (let shift = 0; shift < 32; shift += 16) {
    distribute(pairs, spare, starts, start, end, shift);
    distribute(spare, pairs, starts, start, end, shift + 8);
  }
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
