import { join } from "node:path";
import { parseArgs } from "node:util";
import { messageOf } from "@podwire/shared/system/text";
import project from "../package.json" with { type: "json" };
import { writeArchive } from "./image/archive.ts";
import { stageRoot } from "./image/root.ts";

const checkout = join(import.meta.dirname, "..");

try {
  const { values } = parseArgs({
    options: {
      name: { type: "string", default: `localhost/podwire:${project.version}` },
      output: { type: "string", default: join(checkout, "dist/podwire-image.tar") },
    },
  });
  // Keep the files world-readable: the controller does not run as their owner.
  process.umask(0o022);
  const stage = (root: string) => stageRoot(root, join(checkout, "dist/podwire"));
  await writeArchive({ name: values.name, containerfile: join(checkout, "Containerfile"), stage }, values.output);
  console.log(`Wrote ${values.name} to ${values.output}`);
} catch (error) {
  console.error(`Cannot build the image: ${messageOf(error)}`);
  process.exitCode = 1;
}
