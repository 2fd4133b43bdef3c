import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { run, testScope } from "../../support/index.ts";

const ROOT = fileURLToPath(new URL("../../..", import.meta.url));
const USE = `import { Prefix } from "podwire/ip";
const block: Prefix = Prefix.parse("10.1.0.0/16").subnet(24, 5);
// @ts-expect-error
const wrong: number = block.size;
console.log(block.toString());
`;

test("another project imports podwire/ip from the packed package, with its types", async () => {
  const project = testScope().tempDir();
  const installed = join(project, "node_modules/podwire");
  mkdirSync(installed, { recursive: true });
  const archive = await run(["npm", "pack", "--silent", "--pack-destination", project], { cwd: ROOT });
  await run(["tar", "-xf", join(project, archive.split("\n").at(-1)), "-C", installed, "--strip-components=1"]);
  writeFileSync(join(project, "use.mts"), USE);
  await run([join(ROOT, "node_modules/.bin/tsc"), "--strict", "--module", "nodenext", "use.mts"], { cwd: project });
  expect(await run([process.execPath, "use.mjs"], { cwd: project })).toBe("10.1.5.0/24");
});
