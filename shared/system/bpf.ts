// The bpf system call: maps and tc programs. A descriptor keeps its object alive, and so does a filter that uses it.
import { readFileSync } from "node:fs";
import { bpf, hasCode, pointerTo, SystemError } from "./libc.ts";

const COMMAND = { MAP_CREATE: 0, MAP_LOOKUP_ELEM: 1, PROG_LOAD: 5, OBJ_GET_INFO_BY_FD: 15 };
export const MAP_TYPE = { PERCPU_ARRAY: 6, LRU_HASH: 9 };
const PROG_TYPE_SCHED_CLS = 3;
const INSTRUCTION_BYTES = 8;
const MAX_NAME = 15;
const LOG_BYTES = 1 << 20;

export interface MapSpec {
  name: string;
  type: number;
  keyBytes: number;
  valueBytes: number;
  entries: number;
}

export interface Program {
  fd: number;
  /** The kernel's number for it, as `tc filter show` prints it. */
  id: number;
}

export function createMap({ name, type, keyBytes, valueBytes, entries }: MapSpec): number {
  return command(COMMAND.MAP_CREATE, { 0: type, 4: keyBytes, 8: valueBytes, 12: entries, 28: name });
}

/** Loads a program for tc. Where the verifier refuses it, the error has the verifier's reason. */
export function loadClassifier(name: string, code: Buffer): Program {
  const [instructions, license] = [pinned(code.length), pinned(1)];
  instructions.set(code);
  const fields = { 0: PROG_TYPE_SCHED_CLS, 4: code.length / INSTRUCTION_BYTES, 8: instructions, 16: license, 48: name };
  try {
    const fd = command(COMMAND.PROG_LOAD, fields);
    const info = pinned(8);
    command(COMMAND.OBJ_GET_INFO_BY_FD, { 0: fd, 4: info.length, 8: info });
    return { fd, id: info.readUInt32LE(4) };
  } catch (error) {
    if (!hasCode(error, "EACCES", "EINVAL")) throw error;
    // A log slows the verifier, so it is asked for only now.
    const log = pinned(LOG_BYTES);
    try {
      command(COMMAND.PROG_LOAD, { ...fields, 24: 1, 28: log.length, 32: log });
    } catch (again) {
      const lines = log.toString("utf8", 0, log.indexOf(0)).trim().split("\n");
      const reason = lines.findLast((line) => line && !line.startsWith("processed "));
      if (reason && again instanceof SystemError) throw new SystemError(`verify ${name}`, again.errno, reason);
    }
    throw error;
  }
}

/** The first element of a per-CPU array, as each processor has it. `valueBytes` is a multiple of 8. */
export function readPerCpu(map: number, valueBytes: number): Buffer[] {
  // Such as "0-7". The kernel writes a value for each of these.
  const count = Number(/\d+$/.exec(readFileSync("/sys/devices/system/cpu/possible", "utf8").trim())?.[0]) + 1;
  const values = pinned(count * valueBytes);
  command(COMMAND.MAP_LOOKUP_ELEM, { 0: map, 8: pinned(4), 16: values });
  return Array.from({ length: count }, (_, cpu) => values.subarray(cpu * valueBytes, (cpu + 1) * valueBytes));
}

/** Zeros outside the JavaScript heap, whose address does not change. */
const pinned = (bytes: number): Buffer => Buffer.from(new ArrayBuffer(bytes));

/** `fields` are those of union bpf_attr by their offsets: a u32, a name, or a buffer to point at. */
function command(number: number, fields: Record<number, number | string | Buffer>): number {
  const attributes = pinned(64);
  for (const [offset, value] of Object.entries(fields)) {
    if (typeof value === "number") attributes.writeUInt32LE(value, Number(offset));
    else if (typeof value === "string") attributes.write(value, Number(offset), MAX_NAME);
    else attributes.writeBigUInt64LE(pointerTo(value), Number(offset));
  }
  return bpf(number, attributes);
}
