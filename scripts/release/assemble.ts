import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import project from "../../package.json" with { type: "json" };
import { ALL_ARCHITECTURES } from "../image/architectures.ts";
import { writeArchive } from "../image/archive.ts";
import { type Build, bundleInto, compile } from "../image/compile.ts";
import { sha256 } from "../image/digest.ts";
import { NOTICES, noticesOf } from "../image/notices.ts";
import { formatReference, type Reference } from "../image/reference.ts";
import { stageImage } from "../image/root.ts";
import { packChart } from "./chart.ts";
import { packKubectlPlugin } from "./kubectl-plugin.ts";
import { renderManifests } from "./kustomize.ts";
import { sbomOf } from "./sbom.ts";

/** Writes every file of a release into `output`, and gives the image's digest. */
export async function assemble(reference: Reference, output: string, work: string): Promise<string> {
  const write = (name: string, content: string | Buffer): void => writeFileSync(join(output, name), content);
  write("podwire.yaml", renderManifests("manifests", reference));
  write("podwire-cleanup.yaml", renderManifests("manifests/cleanup", reference));
  write(`podwire-${project.version}.tgz`, await packChart("manifests/chart", reference));

  const bundles = await bundleInto(work);
  const builds: Build[] = [];
  for (const architecture of ALL_ARCHITECTURES) {
    console.error(`Building podwire for ${architecture}.`);
    builds.push(await compile(bundles, architecture, work));
  }
  const images = await Promise.all(builds.map(stageImage));
  const [digest] = await Promise.all([
    writeArchive(formatReference(reference), images, join(output, "podwire-image.tar")),
    ...builds.map(async (build) =>
      write(`kubectl-podwire-linux-${build.sysroot.architecture}.tar.gz`, await packKubectlPlugin(build)),
    ),
  ]);
  // One text, unless the architectures are pinned at different versions.
  write(NOTICES, [...new Set(builds.map(noticesOf))].join("\n"));
  write("podwire.cdx.json", `${JSON.stringify(sbomOf(reference, digest, builds), null, 2)}\n`);
  write("SHA256SUMS", checksumsOf(output));
  return digest;
}

function checksumsOf(directory: string): string {
  const names = readdirSync(directory).sort();
  return names.map((name) => `${sha256(readFileSync(join(directory, name)))}  ${name}\n`).join("");
}
