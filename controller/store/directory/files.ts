// The layout: store.json names the format, and PLURAL[.GROUP]/[NAMESPACE_]NAME.json holds an object.
import { type BigIntStats, closeSync, fsyncSync, mkdirSync, openSync, readdirSync, rmSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { writeAtomically } from "@podwire/shared/system/atomic-file";
import { unless } from "@podwire/shared/system/libc";
import { messageOf, readTextFile } from "@podwire/shared/system/text";
import { isNameable, type Kind, keyOf, type Ref, type StoredObject, timestamp } from "../../api/object.ts";
import { StoreError } from "../index.ts";
import { asObject, collectionOf, isDeeperThan, MAX_OBJECT, MAX_OBJECT_DEPTH } from "../semantics.ts";

/** The longest file name: the kernel allows 255 bytes, and a write adds ".tmp". */
const MAX_FILE_NAME = 251;

export function folderOf(root: string, kind: Kind): string {
  return join(root, collectionOf(kind));
}

/** An object's path. The caller has checked the names, which then hold no "/" and no "_". */
export function fileOf(folder: string, ref: Ref): string {
  return join(folder, `${keyOf(ref).replace("/", "_")}.json`);
}

/** The objects in a folder. Other files, such as an editor's backups, are ignored. */
export function refsIn(folder: string): Ref[] {
  return (unless(["ENOENT"], () => readdirSync(folder)) ?? []).flatMap((file) => {
    const [, namespace, name] = /^(?:([^_]+)_)?([^_]+)\.json$/.exec(file) ?? [];
    if (!name) return [];
    const ref = namespace ? { name, namespace } : { name };
    return isNameable(ref) ? [ref] : [];
  });
}

export function statOf(path: string): BigIntStats | undefined {
  return unless(["ENOENT", "ENAMETOOLONG", "ELOOP"], () => statSync(path, { bigint: true }));
}

/** Reads an object. One whose file cannot be understood is only its name, and `damaged`, which says why. */
export function readObject(folder: string, ref: Ref): StoredObject | undefined {
  const path = fileOf(folder, ref);
  const stats = statOf(path);
  if (!stats) return undefined;
  // A file that was written by hand need not have these.
  const implied = {
    uid: `inode-${stats.ino}`,
    resourceVersion: String(stats.mtimeNs / 1000n),
    creationTimestamp: timestamp(stats.mtime),
  };
  try {
    if (!stats.isFile()) throw new Error("it is not a regular file");
    const object = asObject(readJson(path), ref);
    return { ...object, metadata: { ...implied, ...object.metadata } };
  } catch (error) {
    return {
      metadata: { ...ref, ...implied },
      damaged: `${path} is damaged: ${messageOf(error)}; repair or remove it`,
    };
  }
}

export function readJson(path: string): unknown {
  const value: unknown = JSON.parse(readTextFile(path, MAX_OBJECT, "it"));
  if (isDeeperThan(MAX_OBJECT_DEPTH, value)) throw new Error(`it is nested deeper than ${MAX_OBJECT_DEPTH} levels`);
  return value;
}

/** Writes so that neither a crash nor a power loss leaves a part, and nothing that could not be read back. */
export function writeJson(path: string, value: unknown): void {
  const refuse = (why: string): StoreError => new StoreError("refused", `${path} cannot be written: ${why}`);
  if (basename(path).length > MAX_FILE_NAME) throw refuse("the name is too long for a file");
  if (isDeeperThan(MAX_OBJECT_DEPTH, value)) throw refuse(`it is nested deeper than ${MAX_OBJECT_DEPTH} levels`);
  const content = `${JSON.stringify(value, undefined, 2)}\n`;
  if (Buffer.byteLength(content) > MAX_OBJECT) throw refuse("it is larger than the limit of 1 MiB");
  makeFolder(dirname(path));
  writeAtomically(path, content, { flush: true });
  flush(dirname(path));
}

export function removeFile(path: string): void {
  rmSync(path);
  flush(dirname(path));
}

export function makeFolder(path: string): void {
  if (mkdirSync(path, { recursive: true })) flush(dirname(path));
}

function flush(folder: string): void {
  const fd = openSync(folder, "r");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}
