// What `helm package` does, but without Helm, and without the time of day in the archive.
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { parseDocument, Scalar } from "yaml";
import type { Reference } from "../image/reference.ts";
import { file, gzip, tar } from "../image/tar.ts";

/** Packs the chart with `image` as its default. A link is packed as what it leads to. */
export async function packChart(directory: string, image: Reference): Promise<Buffer> {
  const entries = filesIn(directory, "").map((name) => {
    const content = readFileSync(join(directory, name));
    return file(join("podwire", name), name === "values.yaml" ? withImage(content.toString(), image) : content);
  });
  return gzip(await tar(entries));
}

function filesIn(chart: string, folder: string): string[] {
  // Hidden files are an editor's or a desktop's.
  const names = readdirSync(join(chart, folder)).filter((name) => !name.startsWith("."));
  const paths = names.sort().map((name) => join(folder, name));
  return paths.flatMap((path) => (statSync(join(chart, path)).isDirectory() ? filesIn(chart, path) : path));
}

/** Keeps the comments, which `helm show values` prints. */
function withImage(text: string, image: Reference): string {
  const values = parseDocument(text);
  for (const [key, value] of Object.entries(image)) {
    // Bare, a tag such as 1.10 or "on" would not be a string.
    values.setIn(["image", key], Object.assign(new Scalar(value), { type: Scalar.QUOTE_DOUBLE }));
  }
  return values.toString({ lineWidth: 0 });
}
