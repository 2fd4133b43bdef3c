// Reads the CNI config directory, which podwire shares with meshes, Multus and other networks.
import { closeSync, constants, fstatSync, lstatSync, openSync, readdirSync, readFileSync } from "node:fs";
import { unless } from "@podwire/shared/system/libc";
import { decodeText, messageOf } from "@podwire/shared/system/text";

export type JsonObject = Record<string, unknown>;

/** A config file as it was read. It has either `json` or `damage`. */
export interface ConfigFile {
  bytes?: Buffer;
  mode?: number;
  modifiedMs: number;
  json?: JsonObject;
  /** Why it cannot be used, as in "is empty". */
  damage?: string;
  /** It holds nothing worth keeping. */
  blank?: boolean;
}

const MAX_BYTES = 2 ** 20;
const MAX_DEPTH = 32;

/** The files that a runtime loads, in the order in which it prefers them. */
export function configNames(confDir: string): string[] {
  const entries = unless(["ENOENT"], () => readdirSync(confDir, { withFileTypes: true })) ?? [];
  return entries
    .filter((entry) => !entry.isDirectory() && /\.(conf|conflist|json)$/.test(entry.name))
    .map(({ name }) => name)
    .sort();
}

/** Reads and parses a config file. Undefined if there is no such file. It follows a symlink, as runtimes do. */
export function readConfigFile(path: string): ConfigFile | undefined {
  // Without O_NONBLOCK, opening a pipe would hang.
  const flags = constants.O_RDONLY | constants.O_NONBLOCK;
  const fd = unless(["ENOENT", "ENOTDIR", "ELOOP", "ENXIO"], () => openSync(path, flags));
  if (fd === undefined) {
    const entry = lstatSync(path, { throwIfNoEntry: false });
    return entry && { modifiedMs: entry.mtimeMs, damage: "leads to no file that podwire can see" };
  }
  try {
    const stats = fstatSync(fd);
    const modifiedMs = stats.mtimeMs;
    if (!stats.isFile()) return { modifiedMs, damage: "is not a regular file" };
    if (stats.size > MAX_BYTES) return { modifiedMs, damage: "is larger than the limit of 1 MiB" };
    const bytes = readFileSync(fd);
    return { bytes, mode: stats.mode & 0o777, modifiedMs, ...parseConfig(bytes) };
  } finally {
    closeSync(fd);
  }
}

/** A key of a plugin's config, which Go matches in any letter case. */
export function pluginField(plugin: unknown, key: string): unknown {
  if (!isJsonObject(plugin)) return undefined;
  return Object.entries(plugin).findLast(([name]) => name.toLowerCase() === key.toLowerCase())?.[1];
}

const isJsonObject = (value: unknown): value is JsonObject =>
  typeof value === "object" && value !== null && !Array.isArray(value);

function parseConfig(bytes: Buffer): Pick<ConfigFile, "json" | "damage" | "blank"> {
  const text = decodeText(bytes);
  // A power cut can leave a file of zeros.
  if (text.replaceAll("\0", "").trim() === "") return { damage: "is empty", blank: true };
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch (error) {
    return { damage: `is not JSON: ${messageOf(error)}` };
  }
  if (!isJsonObject(json)) return { damage: "is not a JSON object" };
  return isDeeper(json, MAX_DEPTH) ? { damage: `is nested deeper than the limit of ${MAX_DEPTH} levels` } : { json };
}

function isDeeper(value: unknown, levels: number): boolean {
  if (typeof value !== "object" || value === null) return false;
  return levels === 0 || Object.values(value).some((part) => isDeeper(part, levels - 1));
}
