import { globSync, mkdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import project from "../../../package.json" with { type: "json" };
import type { Architecture } from "../../../scripts/image/architectures.ts";
import { sha256 } from "../../../scripts/image/digest.ts";
import { CHECKOUT } from "./images.ts";

export const RELEASE_IMAGE = `localhost/podwire:${project.version}`;

export interface Release {
  dir: string;
  /** podwire.yaml */
  manifest: string;
  /** The image's archive. */
  image: string;
  /** The packed chart. */
  chart: string;
}

// The stamp holds the checksums too, since someone may have built a release of another name meanwhile.
const BUILD_ONCE = `
  stamp() { echo "$SOURCES"; cat dist/release/SHA256SUMS; }
  [ "$(stamp)" != "$(cat dist/release.stamp)" ] || exit 0
  "$@"
  stamp >dist/release.stamp`;

/** The real release, in dist/release. It is built if its sources have changed, which takes about a minute. */
export async function release(): Promise<Release> {
  mkdirSync(join(CHECKOUT, "dist"), { recursive: true });
  const build = [process.execPath, "scripts/release.ts", `--image=${RELEASE_IMAGE}`];
  const env = { SOURCES: sha256(...releaseSources().flatMap((path) => [path, readFileSync(join(CHECKOUT, path))])) };
  await execa("flock", ["dist/release.lock", "sh", "-ec", BUILD_ONCE, "sh", ...build], { cwd: CHECKOUT, env });
  const dir = join(CHECKOUT, "dist/release");
  const [manifest, image] = [join(dir, "podwire.yaml"), join(dir, "podwire-image.tar")];
  return { dir, manifest, image, chart: join(dir, `podwire-${project.version}.tgz`) };
}

/** The files that a release is built from, relative to the checkout. */
function releaseSources(): string[] {
  const patterns = ["{cni,controller,shared,scripts,manifests}/**", "{package,tsconfig}*.json"];
  const paths = globSync(patterns, { cwd: CHECKOUT, exclude: ["**/*.test.ts", "**/node_modules"] });
  return paths.filter((path) => statSync(join(CHECKOUT, path)).isFile()).sort();
}

/** Unpacks one architecture's root file system from an image's archive. */
export async function unpackImage(archive: string, architecture: Architecture, dir: string): Promise<void> {
  const pathOf = ({ digest }) => `blobs/${digest.replace(":", "/")}`;
  const json = async (path: string) => JSON.parse((await execa("tar", ["-xOf", archive, path])).stdout);
  const index = await json(pathOf((await json("index.json")).manifests[0]));
  const manifest = index.manifests.find(({ platform }) => platform.architecture === architecture);
  if (!manifest) throw new Error(`${archive} has no image for ${architecture}`);
  mkdirSync(dir, { recursive: true });
  for (const layer of (await json(pathOf(manifest))).layers) {
    await execa("tar", ["-xOf", archive, pathOf(layer)], { buffer: { stdout: false } }).pipe("tar", ["-xzC", dir]);
  }
}
