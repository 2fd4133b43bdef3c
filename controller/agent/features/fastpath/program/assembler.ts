// As much of eBPF (RFC 9669) as the fast path uses. A statement is a function that gives its instructions.
//
// r1 to r5 do not outlive a call. The statements that take places use r1 and r2.

export type Register = `r${0 | 1 | 2 | 3 | 4 | 5 | 6 | 7 | 8 | 9 | 10}`;

/** Some bytes of memory. */
export interface Place {
  base: Register;
  offset: number;
  bytes: number;
}

/** A number has 32 bits and a sign. A place is read as an unsigned little-endian number. */
type Value = Register | number | Place;
type Argument = Value | { addressOf: Place } | { map: number };

interface Instruction {
  opcode: number;
  destination?: Register;
  source?: Register;
  /** A number, or the label to jump to. */
  offset?: number | string;
  immediate?: number;
}

export type Code = Instruction | { label: string } | Code[];

const CLASS = { LD: 0x00, LDX: 0x01, ST: 0x02, STX: 0x03, ALU: 0x04, JMP: 0x05, ALU64: 0x07 };
const BY_REGISTER = 0x08;
const MODE_MEM = 0x60;
const WIDTHS: Record<number, number> = { 1: 0x10, 2: 0x08, 4: 0x00, 8: 0x18 };
const OPERATIONS = { "+": 0x00, "|": 0x40, "&": 0x50, "<<": 0x60, ">>": 0x70, "^": 0xa0, "=": 0xb0 };
/** Unsigned. "&" holds where the two share a bit. */
const CONDITIONS = { "==": 0x10, ">": 0x20, "&": 0x40, "!=": 0x50, "<": 0xa0 };
const TO_BIG_ENDIAN = 0xd8;
const JUMP = { ALWAYS: 0x00, CALL: 0x80, EXIT: 0x90 };
/** In the source field of a 64-bit load, it says that the number is a map's descriptor. */
const PSEUDO_MAP_FD = "r1";
const ARGUMENTS = ["r1", "r2", "r3", "r4", "r5"] as const;

export const label = (name: string): Code => ({ label: name });

export const jump = (to: string): Code => ({ opcode: CLASS.JMP | JUMP.ALWAYS, offset: to });

export const exit = (value: Value): Code => [set("r0", value), { opcode: CLASS.JMP | JUMP.EXIT }];

export function set(destination: Register, value: Argument): Code {
  if (typeof value !== "object") return compute(destination, "=", value);
  if ("addressOf" in value) {
    return [set(destination, value.addressOf.base), compute(destination, "+", value.addressOf.offset)];
  }
  if ("map" in value) {
    return [{ opcode: CLASS.LD | widthOf(8), destination, source: PSEUDO_MAP_FD, immediate: value.map }, { opcode: 0 }];
  }
  return { opcode: CLASS.LDX | MODE_MEM | widthOf(value.bytes), destination, source: value.base, offset: value.offset };
}

export function compute(destination: Register, operation: keyof typeof OPERATIONS, value: Value): Code {
  return withOperand({ opcode: CLASS.ALU64 | OPERATIONS[operation], destination }, value);
}

/** Puts a register's last two bytes in network order. */
export const swapBytes = (destination: Register): Code => ({
  opcode: CLASS.ALU | TO_BIG_ENDIAN,
  destination,
  immediate: 16,
});

export function store(to: Place, value: Value): Code {
  if (typeof value === "object") return [set("r1", value), store(to, "r1")];
  const [mode, target] = [MODE_MEM | widthOf(to.bytes), { destination: to.base, offset: to.offset }];
  if (typeof value === "number") return { opcode: CLASS.ST | mode, ...target, immediate: value };
  return { opcode: CLASS.STX | mode, ...target, source: value };
}

export const add = (to: Place, amount: number): Code => [set("r1", to), compute("r1", "+", amount), store(to, "r1")];

export function jumpIf(left: Register | Place, condition: keyof typeof CONDITIONS, right: Value, to: string): Code {
  if (typeof left === "object") return [set("r1", left), jumpIf("r1", condition, right, to)];
  return withOperand({ opcode: CLASS.JMP | CONDITIONS[condition], destination: left, offset: to }, right);
}

/** Calls one of the kernel's helpers, which answers in r0. */
export function call(helper: number, ...values: Argument[]): Code {
  const loads = ARGUMENTS.flatMap((register, i) => (values[i] === undefined ? [] : set(register, values[i])));
  return [loads, { opcode: CLASS.JMP | JUMP.CALL, immediate: helper }];
}

/** For places of any length. */
export const copy = (to: Place, from: Place): Code => inWords(to, from).map(([a, b]) => store(a, b));

/** For a place of any length. */
export const clear = (place: Place): Code => inWords(place, place).map(([word]) => store(word, 0));

/** For places of any length. */
export const jumpIfDiffer = (left: Place, right: Place, to: string): Code =>
  inWords(left, right).map(([a, b]) => jumpIf(a, "!=", b, to));

export const partOf = ({ base, offset }: Place, from: number, bytes: number): Place => ({
  base,
  offset: offset + from,
  bytes,
});

/** A structure's fields and their lengths, in order and with no padding. */
export type Structure<Field extends string = string> = Record<Field, number>;

export const bytesIn = (structure: Structure): number => Object.values(structure).reduce((sum, n) => sum + n, 0);

/** The places of a structure that starts at `base` plus `offset`. `whole` is all of it. */
export function placed<Field extends string>(
  structure: Structure<Field>,
  { base, offset }: Pick<Place, "base" | "offset">,
): Record<Field | "whole", Place> {
  const places: Record<string, Place> = { whole: { base, offset, bytes: bytesIn(structure) } };
  for (const [field, bytes] of Object.entries<number>(structure)) {
    places[field] = { base, offset, bytes };
    offset += bytes;
  }
  return places as Record<Field | "whole", Place>;
}

export function assemble(code: Code): Buffer {
  const instructions: Instruction[] = [];
  const labels = new Map<string, number>();
  for (const item of flatten(code)) {
    if (!("label" in item)) instructions.push(item);
    else if (labels.has(item.label)) throw new Error(`the label '${item.label}' is used twice`);
    else labels.set(item.label, instructions.length);
  }
  const distanceTo = (name: string, from: number): number => {
    const target = labels.get(name);
    if (target === undefined) throw new Error(`there is no label '${name}'`);
    return target - from - 1;
  };
  return Buffer.concat(
    instructions.map(({ opcode, destination = "r0", source = "r0", offset = 0, immediate = 0 }, index) => {
      const bytes = Buffer.of(opcode, Number(destination.slice(1)) | (Number(source.slice(1)) << 4), 0, 0, 0, 0, 0, 0);
      bytes.writeInt16LE(typeof offset === "string" ? distanceTo(offset, index) : offset, 2);
      bytes.writeInt32LE(immediate, 4);
      return bytes;
    }),
  );
}

const flatten = (code: Code): Exclude<Code, Code[]>[] => (Array.isArray(code) ? code.flatMap(flatten) : [code]);

function withOperand(instruction: Instruction, value: Value): Code {
  if (typeof value === "number") return { ...instruction, immediate: value };
  if (typeof value === "object") return [set("r2", value), withOperand(instruction, "r2")];
  return { ...instruction, opcode: instruction.opcode | BY_REGISTER, source: value };
}

function widthOf(bytes: number): number {
  const width = WIDTHS[bytes];
  if (width === undefined) throw new Error(`a register cannot hold ${bytes} bytes`);
  return width;
}

function inWords(a: Place, b: Place): [Place, Place][] {
  if (a.bytes !== b.bytes) throw new Error(`a place of ${a.bytes} bytes is paired with one of ${b.bytes}`);
  const words: [Place, Place][] = [];
  for (let at = 0, width = 8; at < a.bytes; at += width) {
    while (width > a.bytes - at) width /= 2;
    words.push([partOf(a, at, width), partOf(b, at, width)]);
  }
  return words;
}
