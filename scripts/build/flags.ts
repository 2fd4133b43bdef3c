/**
 * Built into the executable, and chosen for a plugin call, which is little more than Node's start-up. Under them V8
 * refuses the compiled code of Node's own modules, and they still save more than that costs. Nothing is prelinked,
 * which would give up address randomisation.
 */
export const NODE_FLAGS = [
  "--no-warnings",
  // Drawing a new hash seed searches for primes, and then every table of the start-up snapshot is hashed again.
  "--no-rehash-snapshot",
  // No code runs often enough to repay compiling it, or the threads that would do so.
  "--no-sparkplug",
  "--v8-pool-size=1",
  // Room for all that a call allocates, so that it ends before its first garbage collection.
  "--min-semi-space-size=8",
  "--disable-sigusr1",
  // A host's OpenSSL settings are for its own OpenSSL, and Node exits on any that it cannot read.
  "--openssl-config=/dev/null",
];

/** What the daemons add to those flags, or take back. */
const DAEMON_FLAGS = ["--rehash-snapshot", "--sparkplug", "--v8-pool-size=4", "--min-semi-space-size=0"];

/** The commands that run for long, on text that a cluster's users choose. They need a hash seed that nobody knows. */
export const DAEMONS = new Map([
  ["controller", DAEMON_FLAGS],
  // The agent is on every node. V8 would let its heap grow to four times what is live, and the last tier of its
  // compiler holds more memory than its speed is worth here. A heap that is kept small needs no GC when idle.
  // Incremental marking would keep all that a full resync allocates meanwhile. Waking threads for a scavenge costs more
  // than the scavenge.
  [
    "agent",
    [
      ...DAEMON_FLAGS,
      "--optimize-for-size",
      "--no-turbofan",
      "--no-memory-reducer",
      "--no-incremental-marking",
      "--no-parallel-scavenge",
    ],
  ],
]);

/**
 * The daemons' malloc settings. By default glibc keeps a heap for each thread, and stops giving large buffers back once
 * it has seen one freed.
 */
export const DAEMON_ENVIRONMENT = { MALLOC_ARENA_MAX: "1", MALLOC_MMAP_THRESHOLD_: "131072" };
