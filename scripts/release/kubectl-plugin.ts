import { writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Build } from "../image/compile.ts";
import { NOTICES, noticesOf } from "../image/notices.ts";
import { addFile } from "../image/programs.ts";
import { findLibrary, patchelf } from "../image/sysroot.ts";
import { entriesIn, gzip, tar } from "../image/tar.ts";

/** The executable as kubectl's plugin. It uses the system's libraries, but brings libatomic, which many lack. */
export async function packKubectlPlugin(build: Build): Promise<Buffer> {
  const root = join(dirname(build.executable), "kubectl-plugin");
  const executable = join(root, "kubectl-podwire");
  const { name, path } = findLibrary(build.sysroot, "libatomic.so.1");
  addFile(build.executable, executable);
  addFile(path, join(root, "lib", name));
  await patchelf("--set-rpath", "$ORIGIN/lib", executable);
  writeFileSync(join(root, NOTICES), noticesOf(build));
  return gzip(await tar(entriesIn(root)));
}
