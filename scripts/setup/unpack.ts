// Takes programs out of Debian packages that would start a service if they were installed. It needs no privilege.
import { existsSync, mkdirSync, mkdtempDisposableSync, readdirSync, renameSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { missingOf, type Tools } from "../../controller/cli/demo/tools.ts";

const MODULES = join(import.meta.dirname, "../../node_modules");

/** Puts the programs that are not on PATH in node_modules/.bin. Without apt it does nothing. */
export async function unpack(tools: Tools): Promise<void> {
  const { programs } = missingOf(tools);
  if (programs.length === 0 || missingOf({ "apt-get": "apt" }).programs.length > 0) return;
  console.error(`Unpacking ${programs.join(", ")} into node_modules/.bin.`);
  using scratch = mkdtempDisposableSync(join(MODULES, ".unpack-"));
  const run = execa({ cwd: scratch.path });
  const own = [`-oDir::State::Lists=${scratch.path}/lists`, `-oDir::Cache=${scratch.path}/cache`];
  for (const folder of ["lists", "cache"]) mkdirSync(join(scratch.path, folder));
  // One broken source fails the update, and need not fail the download.
  await run("apt-get", [...own, "-qq", "update"], { reject: false });
  for (const program of programs) {
    const path = join(scratch.path, "root/usr/bin", program);
    // Later releases give some programs a package of their own.
    for (const name of [tools[program] ?? program, program]) {
      if (existsSync(path)) break;
      await run("apt-get", [...own, "-qq", "download", name]);
      const archive = readdirSync(scratch.path).find((file) => file.startsWith(`${name}_`));
      await run("dpkg-deb", ["--extract", String(archive), "root"]);
    }
    renameSync(path, join(MODULES, ".bin", program));
  }
}
