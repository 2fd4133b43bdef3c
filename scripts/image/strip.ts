// Removes an executable's symbol table and debug sections. binutils' strip knows only the builder's architecture, and
// its output varies with its version. The offsets are those of little-endian ELF64.
const E_SHOFF = 40;
const E_SHNUM = 60;
const E_SHSTRNDX = 62;
const SECTION_HEADER_BYTES = 64;
const SH_TYPE = 4;
const SH_FLAGS = 8;
const SH_OFFSET = 24;
const SH_SIZE = 32;
const SHT_NOBITS = 8;
const SHF_ALLOC = 2;

const offsetOf = (header: Buffer): number => Number(header.readBigUInt64LE(SH_OFFSET));
const endOf = (header: Buffer): number => offsetOf(header) + Number(header.readBigUInt64LE(SH_SIZE));
const isLoaded = (header: Buffer): boolean => (header.readUInt32LE(SH_FLAGS) & SHF_ALLOC) !== 0;

/** Cuts the file after its last loaded section, so that all code and data stay as they are, and where they are. */
export function strip(elf: Buffer): Buffer {
  const table = Number(elf.readBigUInt64LE(E_SHOFF));
  const headerAt = (index: number): Buffer =>
    Buffer.copyBytesFrom(elf, table + index * SECTION_HEADER_BYTES, SECTION_HEADER_BYTES);
  const headers = Array.from({ length: elf.readUInt16LE(E_SHNUM) }, (_, index) => headerAt(index));
  // Sections refer to each other by index, so only the table's tail can go.
  const kept = headers.slice(0, headers.findLastIndex(isLoaded) + 1);
  const end = Math.max(...kept.filter((header) => header.readUInt32LE(SH_TYPE) !== SHT_NOBITS).map(endOf));

  const namesHeader = headerAt(elf.readUInt16LE(E_SHSTRNDX));
  const names = elf.subarray(offsetOf(namesHeader), endOf(namesHeader));
  namesHeader.writeBigUInt64LE(BigInt(end), SH_OFFSET);
  const padding = Buffer.alloc(-(end + names.length) & 7);
  const stripped = Buffer.concat([elf.subarray(0, end), names, padding, ...kept, namesHeader]);
  stripped.writeBigUInt64LE(BigInt(end + names.length + padding.length), E_SHOFF);
  stripped.writeUInt16LE(kept.length + 1, E_SHNUM);
  stripped.writeUInt16LE(kept.length, E_SHSTRNDX);
  return stripped;
}
