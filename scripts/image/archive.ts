import { randomUUID } from "node:crypto";
import { mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { execa } from "execa";
import { locate } from "./programs.ts";

export interface Image {
  name: string;
  containerfile: string;
  /** Fills the directory that the Containerfile copies from. */
  stage(root: string): Promise<void>;
}

/** Builds an image with no daemon, and writes it as an archive that ctr, kind, podman, skopeo and Docker all load. */
export async function writeArchive({ name, containerfile, stage }: Image, output: string): Promise<void> {
  const buildah = locate("buildah");
  const work = mkdtempSync(join(tmpdir(), "podwire-image-"));
  const partial = `${output}.${randomUUID()}.tmp`;
  // Storage of its own leaves nothing in the user's, and vfs needs nothing of the kernel.
  const storage = ["--root", join(work, "storage"), "--runroot", join(work, "run"), "--storage-driver", "vfs"];
  try {
    const root = join(work, "root");
    await stage(root);
    await execa(buildah, [...storage, "build", "--timestamp", "0", "--file", containerfile, "--tag", name, root]);
    mkdirSync(dirname(output), { recursive: true });
    await execa(buildah, [...storage, "push", name, `docker-archive:${partial}:${name}`]);
    renameSync(partial, output);
  } finally {
    rmSync(partial, { force: true });
    // Without root, buildah leaves directories that their owner may not write to.
    await execa("chmod", ["-R", "u+w", work]);
    rmSync(work, { recursive: true });
  }
}
