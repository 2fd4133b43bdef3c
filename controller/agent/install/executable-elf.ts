import { closeSync, fstatSync, openSync, readSync } from "node:fs";

// The layout of little-endian ELF64, which x86-64 and arm64 both use.
const MAGIC = "\x7fELF\x02\x01";
const FILE_HEADER_BYTES = 64;
const E_PHOFF = 32;
const E_PHNUM = 56;
const PROGRAM_HEADER_BYTES = 56;
const P_OFFSET = 8;
const P_FILESZ = 32;
const PT_INTERP = 3;
const PATH_MAX = 4096;

/** Bytes that replace those at an offset of a file, or extend it. */
export interface Patch {
  offset: number;
  bytes: Buffer;
}

export interface Loader {
  /** The absolute path of the program that the kernel starts to load this executable. */
  path: string;
  /** What makes a copy of the executable name another loader. */
  moveTo(path: string): Patch[];
}

/** The loader that a file names, or undefined if the file is static, damaged or no executable at all. */
export function readLoader(file: string): Loader | undefined {
  using stack = new DisposableStack();
  const fd = stack.adopt(openSync(file, "r"), closeSync);
  const { size } = fstatSync(fd);
  const read = (offset: number, length: number): Buffer => {
    const bytes = Buffer.alloc(length);
    readSync(fd, bytes, 0, length, Math.min(offset, size));
    return bytes;
  };

  const header = read(0, FILE_HEADER_BYTES);
  if (header.toString("latin1", 0, MAGIC.length) !== MAGIC) return undefined;
  for (let index = 0; index < header.readUInt16LE(E_PHNUM); index++) {
    const offset = Number(header.readBigUInt64LE(E_PHOFF)) + index * PROGRAM_HEADER_BYTES;
    const bytes = read(offset, PROGRAM_HEADER_BYTES);
    if (bytes.readUInt32LE(0) !== PT_INTERP) continue;
    const name = read(Number(bytes.readBigUInt64LE(P_OFFSET)), PATH_MAX);
    const path = name.toString("utf8", 0, name.indexOf(0));
    return { path, moveTo: (moved) => (moved === path ? [] : appendName(moved, { offset, bytes }, size)) };
  }
  return undefined;
}

/**
 * The patches that set PT_INTERP to `path`. The kernel reads the name from the file, not from memory, so one of any
 * length can go at the end.
 */
function appendName(path: string, programHeader: Patch, end: number): Patch[] {
  const name = Buffer.from(`${path}\0`);
  const bytes = Buffer.from(programHeader.bytes);
  bytes.writeBigUInt64LE(BigInt(end), P_OFFSET);
  bytes.writeBigUInt64LE(BigInt(name.length), P_FILESZ);
  return [
    { offset: programHeader.offset, bytes },
    { offset: end, bytes: name },
  ];
}
