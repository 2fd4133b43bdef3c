// `npm run release -- --image REF`: writes dist/release, which docs/release.md describes.
import { mkdirSync, renameSync } from "node:fs";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { unless } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import { formatReference, parseReference } from "./image/reference.ts";
import { workFolder } from "./image/work-folder.ts";
import { assemble } from "./release/assemble.ts";

const OUTPUT = resolve("dist/release");

try {
  const { values } = parseArgs({ options: { image: { type: "string" } } });
  if (values.image === undefined) {
    throw new Error("it needs the image's name: npm run release -- --image registry.example.com/team/podwire:1.2.3");
  }
  const reference = parseReference(values.image);
  mkdirSync("dist", { recursive: true });
  // Beside the output, so that a rename can put the whole release in place.
  using work = workFolder(resolve("dist/.release-"));
  const staged = join(work.path, "release");
  mkdirSync(staged);
  const digest = await assemble(reference, staged, work.path);
  unless(["ENOENT"], () => renameSync(OUTPUT, join(work.path, "previous")));
  renameSync(staged, OUTPUT);
  console.log(`Wrote ${formatReference(reference)}@${digest} to ${OUTPUT}`);
} catch (error) {
  console.error(`Cannot build the release: ${messageOf(error)}`);
  process.exitCode = 1;
}
