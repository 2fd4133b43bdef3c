// The only file that touches node:ffi, which is experimental.

import type { DynamicLibrary, FunctionSignature, WrappedFunction } from "node:ffi";
import { closeSync } from "node:fs";

/** A failed system call or netlink request. `code` is the errno's name, as on Node's own errors. */
export class SystemError extends Error {
  readonly code: string;
  readonly errno: number;

  constructor(action: string, errno: number, detail?: string) {
    const { getSystemErrorName, getSystemErrorMessage } = process.getBuiltinModule("node:util");
    const code = getSystemErrorName(-errno);
    super(`${action}: ${detail ?? getSystemErrorMessage(-errno)} (${code})`);
    this.code = code;
    this.errno = errno;
  }
}

/** Whether `error` is a system error, ours or Node's, with one of these errno names. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && "code" in error && codes.includes(String(error.code));
}

/** Runs `action`, and gives undefined where it fails with one of these errno names. */
export function unless<T>(codes: string[], action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  }
}

/** The arguments of each function. All of them return an int, or a length that fits one. */
const SIGNATURES = {
  socket: ["i32", "i32", "i32"],
  bind: ["i32", "pointer", "u32"],
  connect: ["i32", "pointer", "u32"],
  sendto: ["i32", "pointer", "u64", "i32", "pointer", "u32"],
  setsockopt: ["i32", "i32", "i32", "pointer", "u32"],
  getsockopt: ["i32", "i32", "i32", "pointer", "pointer"],
  ioctl: ["i32", "u64", "pointer"],
  setns: ["i32", "i32"],
  flock: ["i32", "i32"],
  syscall: ["i64", "u64", "u64", "u64", "u64", "u64"],
  _exit: ["i32"],
} as const satisfies Record<string, FunctionSignature["arguments"]>;

// Padding arguments, which C ignores. For a function with fewer, Node generates a fast path, which costs more than a
// plugin's few calls could save.
const SPARE_TYPES = new Array<"i32">(9).fill("i32");
const SPARE_VALUES = SPARE_TYPES.map(() => 0);

const ffi = process.getBuiltinModule("node:ffi");
const bound: Partial<Record<keyof typeof SIGNATURES, WrappedFunction>> = {};
let libc: { library: DynamicLibrary; errno: bigint } | undefined;

function call(name: keyof typeof SIGNATURES, ...values: (number | bigint | Uint8Array)[]): number {
  if (!libc) {
    const library = new ffi.DynamicLibrary(null);
    // Locate errno before any call, because looking it up afterwards could overwrite it.
    const locate = library.getFunction<FunctionSignature>("__errno_location", {
      return: "pointer",
      arguments: SPARE_TYPES,
    });
    libc = { library, errno: locate(...SPARE_VALUES) };
  }
  bound[name] ??= libc.library.getFunction<FunctionSignature>(name, {
    return: "i32",
    arguments: [...SIGNATURES[name], ...SPARE_TYPES],
  });
  const result: number = bound[name](...values, ...SPARE_VALUES);
  if (result < 0) throw new SystemError(name, ffi.getInt32(libc.errno));
  return result;
}

export const socket = (domain: number, type: number, protocol: number): number =>
  call("socket", domain, type, protocol);

export const bind = (fd: number, address: Uint8Array): number => call("bind", fd, address, address.length);

/** Node has no name for it. */
const EINPROGRESS = 115;

/** For a non-blocking socket, which is still connecting when this returns. */
export function connect(fd: number, address: Uint8Array): void {
  try {
    call("connect", fd, address, address.length);
  } catch (error) {
    if (!(error instanceof SystemError && error.errno === EINPROGRESS)) throw error;
  }
}

export const sendto = (fd: number, data: Uint8Array, address: Uint8Array): number =>
  call("sendto", fd, data, BigInt(data.length), 0, address, address.length);

export function setsockopt(fd: number, level: number, option: number, value: number | Uint8Array): number {
  const bytes = typeof value === "number" ? new Uint8Array(Int32Array.of(value).buffer) : value;
  return call("setsockopt", fd, level, option, bytes, bytes.length);
}

/** Fills `value`, which for some options also holds the question. */
export const getsockopt = (fd: number, level: number, option: number, value: Uint8Array): number =>
  call("getsockopt", fd, level, option, value, new Uint8Array(Uint32Array.of(value.length).buffer));

export const ioctl = (fd: number, request: number, argument: Uint8Array): number =>
  call("ioctl", fd, BigInt(request), argument);

export const setns = (fd: number, type: number): number => call("setns", fd, type);

export const flock = (fd: number, operation: number): number => call("flock", fd, operation);

/** Mount API syscall numbers, the same on both architectures. glibc has wrappers for these only from 2.36. */
const SYS = { fsopen: 430n, fsconfig: 431n, fsmount: 432n };
const CLOSE_ON_EXEC = 1n;
const FSCONFIG_CMD_CREATE = 6n;

/** Opens the root of a new file system of this type. It is mounted nowhere, and goes with the descriptor. */
export function mountDetached(type: string): number {
  const name = Buffer.from(new ArrayBuffer(type.length + 1));
  name.write(type);
  const context = call("syscall", SYS.fsopen, pointerTo(name), CLOSE_ON_EXEC, 0n, 0n, 0n);
  try {
    call("syscall", SYS.fsconfig, BigInt(context), FSCONFIG_CMD_CREATE, 0n, 0n, 0n);
    return call("syscall", SYS.fsmount, BigInt(context), CLOSE_ON_EXEC, 0n, 0n, 0n);
  } finally {
    closeSync(context);
  }
}

const SYS_BPF = process.arch === "arm64" ? 280n : 321n;

/** `attributes` is union bpf_attr, and lies outside the JavaScript heap. */
export function bpf(command: number, attributes: Uint8Array): number {
  try {
    return call("syscall", SYS_BPF, BigInt(command), pointerTo(attributes), BigInt(attributes.length), 0n, 0n);
  } catch (error) {
    throw error instanceof SystemError ? new SystemError("bpf", error.errno) : error;
  }
}

/** Ends the process without winding Node down, for a caller that has written all its output synchronously. */
export const exitAtOnce = (code: number): number => call("_exit", code);

/** The address of `bytes`, for a C structure that points at another. The caller keeps `bytes` alive. */
export const pointerTo = (bytes: Uint8Array): bigint => ffi.getRawPointer(bytes);
