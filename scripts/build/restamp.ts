// The header of a V8 code cache: a magic number and V8's version, a hash of the source, then a hash of the flags.
const VERSION_BYTES = 8;
const FLAGS = { start: 12, end: 16 };

/**
 * Node carries compiled code for its own modules, stamped with its default V8 flags. Under any others V8 refuses it,
 * and compiles those modules from source at every start. Ours change no bytecode, so this puts their stamp on it.
 * `stock` and `ours` are code caches that the same Node made without our flags and with them.
 */
export function restampBuiltins(bytes: Buffer, stock: Buffer, ours: Buffer): void {
  const version = stock.subarray(0, VERSION_BYTES);
  for (let at = bytes.indexOf(version); at >= 0; at = bytes.indexOf(version, at + 1)) {
    const stamp = bytes.subarray(at + FLAGS.start, at + FLAGS.end);
    if (stamp.equals(stock.subarray(FLAGS.start, FLAGS.end))) ours.copy(stamp, 0, FLAGS.start, FLAGS.end);
  }
}
