import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { LIBRARIES } from "../../controller/agent/install/executable-libraries.ts";
import project from "../../package.json" with { type: "json" };
import { ARCHITECTURES } from "./architectures.ts";
import type { Image } from "./archive.ts";
import type { Build } from "./compile.ts";
import { sha256 } from "./digest.ts";
import { NOTICES, noticesOf } from "./notices.ts";
import { addFile } from "./programs.ts";
import { patchelf } from "./sysroot.ts";

const CONFIG: Image["config"] = {
  Env: ["PATH=/usr/bin"],
  Entrypoint: ["/usr/bin/podwire"],
  Labels: { "org.opencontainers.image.title": "podwire", "org.opencontainers.image.version": project.version },
};

/** Lays out the image's file system, beside the build's executable. */
export async function stageImage(build: Build): Promise<Image> {
  const root = join(dirname(build.executable), "image");
  await addPodwire(root, build);
  addText(join(root, "etc/nsswitch.conf"), "hosts: files dns\n");
  addText(join(root, "usr/share/doc/podwire", NOTICES), noticesOf(build));
  return { architecture: build.sysroot.architecture, root, config: CONFIG };
}

/** Binds the executable to a private folder of libraries, which the agent carries to the host along with it. */
async function addPodwire(root: string, { executable, libraries, sysroot }: Build): Promise<void> {
  const folder = join(LIBRARIES, sha256(...libraries.map(({ path }) => readFileSync(path))).slice(0, 16));
  for (const { name, path } of libraries) addFile(path, join(root, "usr/bin", folder, name));

  const target = join(root, "usr/bin/podwire");
  addFile(executable, target);
  // RPATH, unlike RUNPATH, also covers what the libraries need, and wins over the runtime's LD_LIBRARY_PATH.
  await patchelf("--force-rpath", "--set-rpath", `$ORIGIN/${folder}`, target);
  await patchelf("--set-interpreter", join("/usr/bin", folder, ARCHITECTURES[sysroot.architecture].loader), target);
}

function addText(path: string, text: string): void {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}
