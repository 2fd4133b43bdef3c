import { createHash } from "node:crypto";
import {
  copyFileSync,
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempDisposableSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { join, relative } from "node:path";
import { HOST_ARCHITECTURE } from "../../../scripts/image/architectures.ts";
import { writeArchive } from "../../../scripts/image/archive.ts";
import { nodeOf } from "../../../scripts/image/node.ts";
import { addFile, librariesOf, locate } from "../../../scripts/image/programs.ts";
import { findLibrary, sysrootOf } from "../../../scripts/image/sysroot.ts";
import { PODWIRE } from "../../support/plugin.ts";
import { run } from "../../support/process.ts";
import { CACHE, tools } from "./tools.ts";

/** Busybox, which waits unless it is given a command. It is also every pod's sandbox. */
export const PAUSE_IMAGE = "localhost/pause:test";
/** Upstream's test server, with its certificate, busybox, curl and OpenBSD's nc. */
export const AGNHOST_IMAGE = "localhost/agnhost:test";

export const CHECKOUT = join(import.meta.dirname, "../../..");

let archives: Promise<string[]> | undefined;

/** The archives of both test images, which are cached beside the programs that they hold. Callers share one build. */
export function testImages(): Promise<string[]> {
  archives ??= buildTestImages();
  return archives;
}

async function buildTestImages(): Promise<string[]> {
  const bin = await tools("kubernetes");
  const recipe = createHash("sha256").update(readFileSync(import.meta.filename));
  const cache = `${bin}-images-${recipe.digest("hex").slice(0, 12)}`;
  const agnhost = { Entrypoint: ["/agnhost"], Cmd: ["pause"] };
  return [
    await cached(join(cache, "pause.tar"), PAUSE_IMAGE, { Cmd: ["sh", "-c", "trap exit TERM; sleep inf & wait"] }),
    await cached(join(cache, "agnhost.tar"), AGNHOST_IMAGE, agnhost, async (root) => {
      addFile(join(bin, "agnhost"), join(root, "agnhost"));
      await addProgram(root, locate("curl"), "curl");
      await addProgram(root, locate("nc.openbsd"), "nc");
      const certify =
        "openssl req -x509 -nodes -days 3650 -subj /CN=localhost -keyout localhost.key -out localhost.crt";
      await run(certify.split(" "), { cwd: root });
    }),
  ];
}

/** The archive that `npm run image` writes, rebuilt if it is older than the executable. */
export async function podwireImage(): Promise<string> {
  const archive = join(CHECKOUT, "dist/podwire-image.tar");
  const built = statSync(archive, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  if (built < statSync(PODWIRE).mtimeMs) await buildPodwireImage([]);
  return archive;
}

/** Runs `npm run image`. Libraries in LD_LIBRARY_PATH replace the pinned ones, as a refresh of the pins would. */
export async function buildPodwireImage(flags: string[], { LD_LIBRARY_PATH = "" } = {}): Promise<void> {
  using cache = mkdtempDisposableSync(join(tmpdir(), "podwire-cache-"));
  const env = LD_LIBRARY_PATH ? { XDG_CACHE_HOME: await cacheWithLibraries(cache.path, LD_LIBRARY_PATH) } : {};
  await run([process.execPath, join(CHECKOUT, "scripts/image.ts"), ...flags], {
    cwd: CHECKOUT,
    env,
    timeoutMs: 300_000,
  });
}

/** Copies the build's downloads into another cache home, with the libraries in `folder` in place of their namesakes. */
async function cacheWithLibraries(home: string, folder: string): Promise<string> {
  const sysroot = await sysrootOf(HOST_ARCHITECTURE);
  const moved = (path: string) => join(home, "podwire", relative(CACHE, path));
  for (const path of [sysroot.directory, await nodeOf(HOST_ARCHITECTURE)]) {
    cpSync(path, moved(path), { recursive: true, verbatimSymlinks: true });
  }
  for (const name of readdirSync(folder)) copyFileSync(join(folder, name), moved(findLibrary(sysroot, name).path));
  return home;
}

async function cached(archive: string, name: string, settings: object, addMore?: (root: string) => Promise<void>) {
  if (existsSync(archive)) return archive;
  using root = mkdtempDisposableSync(join(tmpdir(), "podwire-image-"));
  await addShell(root.path);
  await addMore?.(root.path);
  const config = { Env: ["PATH=/usr/bin:/bin:/"], ...settings };
  await writeArchive(name, [{ architecture: HOST_ARCHITECTURE, root: root.path, config }], archive);
  return archive;
}

/** Copies a program into the root file system at `root`, as /usr/bin/`name`, with its libraries where they are here. */
async function addProgram(root: string, executable: string, name: string): Promise<void> {
  addFile(executable, join(root, "usr/bin", name));
  for (const library of await librariesOf(executable)) addFile(library, join(root, library));
}

/** Busybox's own shell would run its own nc, which has no UDP, whatever PATH says. */
async function addShell(root: string): Promise<void> {
  const busybox = locate("busybox");
  addFile(busybox, join(root, "bin/busybox"));
  await addProgram(root, locate("dash"), "sh");
  for (const applet of (await run([busybox, "--list"])).split("\n")) {
    if (applet !== "busybox") symlinkSync(applet === "sh" ? "/usr/bin/sh" : "busybox", join(root, "bin", applet));
  }
  mkdirSync(join(root, "tmp"));
}
