/** Below this, an insertion sort beats the fixed cost of counting. */
const FEW = 48;
/** More rows than this outgrow the processor's cache, so they are sorted a part at a time. */
const MANY = 2 ** 17;

/**
 * `count` rows of `2 * width` words, in the order of their first `width` words; `words` is spoilt. A radix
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
  const rows = new Uint32Array(count * stride);
  if (count < MANY) {
    gather(words, rows, width);
    return rows;
  }
  let start = 0;
  for (const end of partition(words, rows, stride)) {
    gather(rows.subarray(start, end), words.subarray(start, end), width);
    start = end;
  }
  return words.subarray(0, rows.length);
}

/** Fills `to` with as many rows of `from`, in order. */
function gather(from: Uint32Array, to: Uint32Array, width: number): void {
  const stride = 2 * width;
  const order = sortedOrder(from, width, to.length / stride);
  // In a loop of its own, so that the processor can wait for many cache misses at once.
  for (let row = 0, at = 0; row < order.length; row++) {
    const source = (order[row] ?? 0) * stride;
    for (let word = 0; word < stride; word++) to[at++] = from[source + word] ?? 0;
  }
}

/** Fills `to` with rows of `from`, in up to 256 parts by their first word. Gives where each part ends. */
function partition(from: Uint32Array, to: Uint32Array, stride: number): Uint32Array {
  let differing = 0;
  for (let at = 0; at < to.length; at += stride) differing |= (from[at] ?? 0) ^ (from[0] ?? 0);
  const shift = Math.max(0, 24 - Math.clz32(differing));
  const places = placesOf(from, new Uint32Array(256), 0, to.length, stride, shift);
  for (let at = 0; at < to.length; at += stride) {
    const part = ((from[at] ?? 0) >>> shift) & 0xff;
    const place = places[part] ?? 0;
    places[part] = place + stride;
    for (let word = 0; word < stride; word++) to[place + word] = from[at + word] ?? 0;
  }
  return places;
}

/** Fills `starts` with where the rows of each value of the byte at `shift` belong. */
function placesOf(
  rows: Uint32Array,
  starts: Uint32Array,
  start: number,
  end: number,
  stride: number,
  shift: number,
): Uint32Array {
  starts.fill(0);
  for (let at = start; at < end; at += stride) {
    const byte = ((rows[at] ?? 0) >>> shift) & 0xff;
    starts[byte] = (starts[byte] ?? 0) + stride;
  }
  for (let byte = 0, next = start; byte < 256; byte++) {
    const size = starts[byte] ?? 0;
    starts[byte] = next;
    next += size;
  }
  return starts;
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
  placesOf(from, starts, start, end, 2, shift);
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
