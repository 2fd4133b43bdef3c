import { mkdirSync, readlinkSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { join, resolve } from "node:path";
import { hasCode, unless } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import { type Seen, see, temporaryOf } from "./executable-copy.ts";
import { copyWithLibraries, LIBRARIES } from "./executable-libraries.ts";

const EXECUTABLE = "podwire";
const IPAM = "podwire-ipam";
const LOOPBACK = "loopback";

/** For each directory, the files that were last installed there. */
const installed = new Map<string, Seen[]>();

/** Installs the running executable as the node's plugins. It costs a few stats when they are in place. */
export async function installExecutable(binDir: string): Promise<void> {
  const directory = resolve(binDir);
  try {
    if (installed.get(directory)?.every(({ path, look }) => see(path).look === look)) return;
    mkdirSync(directory, { recursive: true });
    // Unlike process.execPath, this is still the running file after that has been replaced or deleted.
    const copies = await copyWithLibraries("/proc/self/exe", join(directory, EXECUTABLE));
    const [ipam, loopback] = [join(directory, IPAM), join(directory, LOOPBACK)];
    if (!isOurLink(ipam)) replaceWithLink(ipam);
    // Any entry counts as the host's own, even a link whose target cannot be seen from this container.
    unless(["EEXIST"], () => symlinkSync(EXECUTABLE, loopback));
    installed.set(directory, [...copies, see(ipam), see(loopback)]);
  } catch (cause) {
    throw new Error(`cannot install the plugin in ${directory}: ${messageOf(cause)}${adviceFor(cause)}`, { cause });
  }
}

/** Removes what podwire put in the directory, and nothing else. */
export function uninstallExecutable(binDir: string): void {
  if (isOurLink(join(binDir, LOOPBACK))) rmSync(join(binDir, LOOPBACK));
  for (const name of [IPAM, temporaryOf(IPAM), EXECUTABLE, temporaryOf(EXECUTABLE)]) {
    rmSync(join(binDir, name), { force: true });
  }
  rmSync(join(binDir, LIBRARIES), { recursive: true, force: true });
}

function isOurLink(path: string): boolean {
  return unless(["ENOENT", "EINVAL"], () => readlinkSync(path)) === EXECUTABLE;
}

function replaceWithLink(path: string): void {
  rmSync(temporaryOf(path), { force: true });
  symlinkSync(EXECUTABLE, temporaryOf(path));
  renameSync(temporaryOf(path), path);
}

function adviceFor(error: unknown): string {
  if (hasCode(error, "EACCES")) return "; make root the directory's owner";
  if (hasCode(error, "EROFS")) return "; cniBinDir must be writable, and in a pod it must be mounted from the host";
  if (hasCode(error, "ENOSPC")) return "; free 200 MB on that file system";
  return "";
}
