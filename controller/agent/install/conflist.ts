// podwire's conflist. Meshes chain their plugins to it, so podwire owns only its entry, the name and the versions.
import { chmodSync, mkdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { hasCode } from "@podwire/shared/system/libc";
import { decodeText, messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import { NETWORK } from "../ipam/attachment.ts";
import { type ConfigFile, configNames, type JsonObject, pluginField, readConfigFile } from "./config-files.ts";

export const CONFLIST = "10-podwire.conflist";
/** Where a conflist that could not be read is kept for the operator. */
export const DAMAGED_CONFLIST = `${CONFLIST}.damaged`;
const TEMPORARY = `${CONFLIST}.tmp`;
/** Every file that podwire makes in the directory. */
export const OWN_CONFIG_FILES = [CONFLIST, DAMAGED_CONFLIST, TEMPORARY];

/** How long a damaged file is left alone: Linkerd's installer, like an editor, writes in place. */
const WRITE_GRACE_MS = 2000;
const DEFAULT_MODE = 0o644;

export type Conflist = JsonObject & { plugins: JsonObject[] };
export type ConflistFile = ConfigFile & { conflist?: Conflist };
export type OtherConfig = Pick<ConfigFile, "json" | "damage"> & { name: string };

/** What libcni requires of the parts that are not podwire's. */
const flag = z.optional(z.union([z.boolean(), z.string().check(z.regex(/^(true|false)$/i))]));
const conflistSchema = z.object({
  plugins: z.array(z.unknown().check(z.refine((plugin) => typeOf(plugin) !== undefined))),
  disableCheck: flag,
  disableGC: flag,
  loadOnlyInlinedPlugins: flag,
});

/** For each directory, the last conflist that was whole. It repairs a damaged one without unplugging a mesh. */
const lastGood = new Map<string, Conflist>();

export function typeOf(plugin: unknown): string | undefined {
  const type = pluginField(plugin, "type");
  return typeof type === "string" && type !== "" ? type : undefined;
}

export const isPodwire = (plugin: unknown): boolean => typeOf(plugin) === "podwire";

/** `found` with podwire's parts as they should be, and everything else as it was. */
export function mergeConflist(found: Conflist | undefined, stateDir: string, mtu: number): Conflist {
  const capabilities = { portMappings: true, bandwidth: true, ips: true, "io.kubernetes.cri.pod-annotations": true };
  const { plugins, ...others } = found ?? { plugins: [] };
  const chained = plugins.filter((plugin) => !isPodwire(plugin));
  const position = Math.max(plugins.findIndex(isPodwire), 0);
  return {
    ...others,
    // containerd 1.x rejects a 1.1.0 result, and ignores the list from which newer runtimes pick.
    cniVersion: "1.0.0",
    // Newer runtimes pick the highest without asking the plugins, and one that does not know it would fail every ADD.
    cniVersions: chained.length > 0 ? ["1.0.0"] : ["1.0.0", "1.1.0"],
    name: NETWORK,
    plugins: chained.toSpliced(position, 0, { type: "podwire", stateDir, mtu, capabilities }),
  };
}

/** Reads podwire's conflist. Undefined if there is none. Otherwise it has either `conflist` or `damage`. */
export function readConflist(confDir: string): ConflistFile | undefined {
  const file = readConfigFile(join(confDir, CONFLIST));
  if (!file?.json) return file;
  if (isConflist(file.json)) return { ...file, conflist: file.json };
  const path = conflistSchema.safeParse(file.json).error?.issues[0]?.path.join(".");
  return { ...file, damage: `has no valid ${path}` };
}

/**
 * Whether the file has the wanted conflist. It compares values, since each installer has its own layout. Runtimes read
 * only UTF-8 with no byte-order mark.
 */
export function holds({ conflist, bytes }: ConflistFile, wanted: Conflist): boolean {
  return isDeepStrictEqual(conflist, wanted) && bytes !== undefined && bytes.toString() === decodeText(bytes);
}

/**
 * Installs the conflist. It writes only if podwire's parts differ, because installers answer each write with one of
 * their own. `leaving` names a config that is about to be removed.
 */
export function installConflist(confDir: string, stateDir: string, mtu: number, leaving?: string): void {
  try {
    const file = readConflist(confDir);
    if (file?.damage && Math.abs(Date.now() - file.modifiedMs) < WRITE_GRACE_MS) return;
    const wanted = mergeConflist(file?.damage ? lastGood.get(confDir) : file?.conflist, stateDir, mtu);
    // Disable GC where podwire is not the default network. CRI-O lists every pod under its default network. For any
    // other, libcni then sends DEL for each pod that it has cached, which the plugin cannot tell from a real DEL. The
    // key stays, since Multus's file goes at its restarts.
    if (hasOtherDefault(confDir, leaving)) wanted.disableGC = true;
    lastGood.set(confDir, wanted);
    if (!file || !holds(file, wanted)) replaceConflist(confDir, file, wanted);
  } catch (cause) {
    throw new Error(`cannot write the network config: ${messageOf(cause)}; cniConfDir must be writable`, { cause });
  }
}

/** The names of the other network configs in the directory. */
export const otherConfigs = (confDir: string): string[] => configNames(confDir).filter((name) => name !== CONFLIST);

/** The configs that a runtime prefers to podwire's: it takes the first by name. */
export function precedingConfigs(confDir: string): OtherConfig[] {
  return configNames(confDir)
    .filter((name) => name < CONFLIST)
    .flatMap((name): OtherConfig | [] => {
      try {
        const file = readConfigFile(join(confDir, name));
        return file ? { name, json: file.json, damage: file.damage } : [];
      } catch (error) {
        // The agent may not read another user's file, though it is root.
        if (hasCode(error, "EACCES")) return { name, damage: "may not be read by podwire" };
        throw error;
      }
    });
}

const isConflist = (json: JsonObject): json is Conflist => conflistSchema.safeParse(json).success;

const hasOtherDefault = (confDir: string, leaving?: string): boolean =>
  precedingConfigs(confDir).some(({ name, json }) => name !== leaving && json?.name !== NETWORK);

/**
 * Writes the conflist atomically. It replaces a symlink and never writes through one, whose target is someone else's.
 */
function replaceConflist(confDir: string, old: ConflistFile | undefined, conflist: Conflist): void {
  const [path, temporary] = [join(confDir, CONFLIST), join(confDir, TEMPORARY)];
  mkdirSync(confDir, { recursive: true });
  rmSync(temporary, { force: true });
  try {
    writeFileSync(temporary, `${JSON.stringify(conflist, null, 2)}\n`, { flag: "wx", mode: 0o600, flush: true });
    chmodSync(temporary, old?.mode ?? DEFAULT_MODE);
    // Installers take no lock, and the flush is slow. If one wrote meanwhile, the next reconcile merges with that.
    if (!isDeepStrictEqual(readConflist(confDir), old)) return;
    if (old?.damage && !old.blank) {
      rmSync(join(confDir, DAMAGED_CONFLIST), { force: true, recursive: true });
      renameSync(path, join(confDir, DAMAGED_CONFLIST));
    }
    renameSync(temporary, path);
  } finally {
    rmSync(temporary, { force: true });
  }
}
