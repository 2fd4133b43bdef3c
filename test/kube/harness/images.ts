import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { writeArchive } from "../../../scripts/image/archive.ts";
import { addFile, addProgram, locate } from "../../../scripts/image/programs.ts";
import { PODWIRE } from "../../support/plugin.ts";
import { run } from "../../support/process.ts";
import { tools } from "./tools.ts";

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
  return [
    await cached(join(cache, "pause.tar"), PAUSE_IMAGE, 'CMD ["sh", "-c", "trap exit TERM; sleep inf & wait"]'),
    await cached(join(cache, "agnhost.tar"), AGNHOST_IMAGE, 'ENTRYPOINT ["/agnhost"]\nCMD ["pause"]', async (root) => {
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

export const buildPodwireImage = (flags: string[], env: Record<string, string> = {}) =>
  run([process.execPath, join(CHECKOUT, "scripts/image.ts"), ...flags], { env, timeoutMs: 300_000 });

async function cached(archive: string, name: string, settings: string, addMore?: (root: string) => Promise<void>) {
  if (existsSync(archive)) return archive;
  const containerfile = `${archive}.Containerfile`;
  mkdirSync(dirname(archive), { recursive: true });
  writeFileSync(containerfile, `FROM scratch\nCOPY . /\nENV PATH=/usr/bin:/bin:/\n${settings}\n`);
  const stage = async (root: string) => {
    await addShell(root);
    await addMore?.(root);
  };
  await writeArchive({ name, containerfile, stage }, archive);
  return archive;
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
