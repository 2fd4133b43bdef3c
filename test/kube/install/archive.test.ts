import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { writeArchive } from "../../../scripts/image/archive.ts";
import { run, testScope } from "../../support/index.ts";

test("builds of one archive at once all succeed, and leave it whole", async () => {
  const dir = testScope().tempDir();
  const root = testScope().tempDir();
  writeFileSync(join(root, "filler"), Buffer.alloc(8 << 20));
  const name = "localhost/same:test";
  const images = [{ architecture: "amd64", root, config: { Env: [] } }];
  const output = join(dir, "out/image.tar");

  const builds = await Promise.allSettled([1, 2, 3, 4].map(() => writeArchive(name, images, output)));

  expect(builds.filter((build) => build.status === "rejected")).toEqual([]);
  expect(readdirSync(join(dir, "out"))).toEqual(["image.tar"]);
  const manifest = JSON.parse(await run(["tar", "-xOf", output, "manifest.json"]));
  expect(manifest).toMatchObject([{ RepoTags: [name] }]);
});
