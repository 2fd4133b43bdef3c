// `npm run image`: the image alone, for this machine's architecture.
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { messageOf } from "@podwire/shared/system/text";
import project from "../package.json" with { type: "json" };
import { HOST_ARCHITECTURE } from "./image/architectures.ts";
import { writeArchive } from "./image/archive.ts";
import { bundleInto, compile } from "./image/compile.ts";
import { formatReference, parseReference } from "./image/reference.ts";
import { stageImage } from "./image/root.ts";
import { workFolder } from "./image/work-folder.ts";

try {
  const { values } = parseArgs({
    options: {
      name: { type: "string", default: `localhost/podwire:${project.version}` },
      output: { type: "string", default: "dist/podwire-image.tar" },
    },
  });
  const name = formatReference(parseReference(values.name, "latest"));
  using work = workFolder(join(tmpdir(), "podwire-image-"));
  const build = await compile(await bundleInto(work.path), HOST_ARCHITECTURE, work.path);
  await writeArchive(name, [await stageImage(build)], values.output);
  console.log(`Wrote ${name} to ${resolve(values.output)}`);
} catch (error) {
  console.error(`Cannot build the image: ${messageOf(error)}`);
  process.exitCode = 1;
}
