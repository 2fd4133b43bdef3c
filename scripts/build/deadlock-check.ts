const SETTING = "\0_ZN4absl12_GLOBAL__N_124synch_deadlock_detectionE";
/** Values of absl::OnDeadlockCycle. */
const IGNORE = 0;
const ABORT = 2;

// The layout of little-endian ELF64.
const FILE = { sections: 40, sectionCount: 60 };
const SECTION = { bytes: 64, type: 4, address: 16, offset: 24, size: 32, link: 40 };
const SYMBOL = { bytes: 24, section: 6, address: 8 };
const SHT_PROGBITS = 1;
const SHT_SYMTAB = 2;

/**
 * Node is built with Abseil's debugging check for deadlocks, which clears a megabyte at every start. This gives that
 * setting the value that it has in Abseil's release builds. A Node without it is left as it is.
 */
export function disableDeadlockCheck(executable: Buffer): void {
  const at = findSetting(executable);
  if (at !== undefined && executable.readUInt32LE(at) === ABORT) executable.writeUInt32LE(IGNORE, at);
}

/** Where in the file the setting's first value lies. */
export function findSetting(elf: Buffer): number | undefined {
  const u64 = (at: number): number => Number(elf.readBigUInt64LE(at));
  const section = (index: number): number => u64(FILE.sections) + index * SECTION.bytes;
  const sections = Array.from({ length: elf.readUInt16LE(FILE.sectionCount) }, (_, index) => section(index));
  const table = sections.find((header) => elf.readUInt32LE(header + SECTION.type) === SHT_SYMTAB);
  if (table === undefined) return undefined;
  const names = u64(section(elf.readUInt32LE(table + SECTION.link)) + SECTION.offset);
  const wanted = elf.indexOf(SETTING, names) + 1 - names;
  const first = u64(table + SECTION.offset);
  for (let symbol = first; symbol < first + u64(table + SECTION.size); symbol += SYMBOL.bytes) {
    if (elf.readUInt32LE(symbol) !== wanted) continue;
    const home = section(elf.readUInt16LE(symbol + SYMBOL.section));
    // A variable that starts as zero has no bytes in the file.
    if (elf.readUInt32LE(home + SECTION.type) !== SHT_PROGBITS) return undefined;
    return u64(symbol + SYMBOL.address) - u64(home + SECTION.address) + u64(home + SECTION.offset);
  }
  return undefined;
}
