import { spawn } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { run, testScope } from "../../../test/support/index.ts";
import { installExecutable, uninstallExecutable } from "./executable.ts";
import { readLoader } from "./executable-elf.ts";
import { copyWithLibraries, LIBRARIES } from "./executable-libraries.ts";

// The running executable is Node itself here.
const versionOf = (path: string) => run([path, "--version"]);
const namesIn = (directory: string) => fs.readdirSync(directory).sort();

test("installs a working copy under three names, and leaves it alone afterwards", async () => {
  const bin = join(testScope().tempDir(), "new/bin");
  await installExecutable(bin);
  expect(namesIn(bin)).toEqual(["loopback", "podwire", "podwire-ipam"]);
  for (const name of namesIn(bin)) expect(await versionOf(join(bin, name))).toBe(process.version);

  const bytesRead = () => Number(/rchar: (\d+)/.exec(fs.readFileSync("/proc/self/io", "utf8"))?.[1]);
  const before = bytesRead();
  await installExecutable(bin);
  expect(bytesRead() - before).toBeLessThan(100_000);

  uninstallExecutable(bin);
  expect(namesIn(bin)).toEqual([]);
});

test("repairs files that were deleted, overwritten or made unusable", async () => {
  const bin = testScope().tempDir();
  await installExecutable(bin);
  for (const damage of [
    () => fs.rmSync(bin, { recursive: true }),
    () => fs.writeFileSync(join(bin, "podwire"), "x", { flag: "r+" }),
    () => fs.chmodSync(join(bin, "podwire"), 0o644),
    () => fs.renameSync(join(bin, "loopback"), join(bin, "podwire.tmp")),
    () => fs.renameSync(join(bin, "podwire"), join(bin, "podwire-ipam")),
  ]) {
    damage();
    await installExecutable(bin);
    expect(namesIn(bin)).toEqual(["loopback", "podwire", "podwire-ipam"]);
    expect(await versionOf(join(bin, "podwire-ipam"))).toBe(process.version);
  }
});

test("replaces a plugin that is running", async () => {
  const bin = testScope().tempDir();
  fs.copyFileSync("/bin/cat", join(bin, "podwire"));
  const old = spawn(join(bin, "podwire"));
  onTestFinished(() => void old.kill());
  await installExecutable(bin);
  expect(await versionOf(join(bin, "podwire"))).toBe(process.version);
  old.stdin.write("alive");
  expect(String(await once(old.stdout, "data"))).toBe("alive");
});

test("never touches the host's own loopback, even as a link that leads nowhere from here", async () => {
  const bin = testScope().tempDir();
  fs.symlinkSync("/elsewhere/cni", join(bin, "loopback"));
  fs.writeFileSync(join(bin, "bridge"), "");
  await installExecutable(bin);
  uninstallExecutable(bin);
  expect(namesIn(bin)).toEqual(["bridge", "loopback"]);
  expect(fs.readlinkSync(join(bin, "loopback"))).toBe("/elsewhere/cni");
});

test("names the directory when it cannot be made", async () => {
  await expect(installExecutable("/dev/null/bin")).rejects.toThrow(
    /cannot install the plugin in \/dev\/null\/bin: ENOTDIR/,
  );
});

test("upgrades keep the libraries of this release and the one before, and a restart rewrites nothing", async () => {
  const scope = testScope();
  const bin = join(scope.tempDir(), "a much longer name than the image has for it".repeat(4));
  const target = join(bin, "podwire");
  const release = async (digest: string) => {
    const image = scope.tempDir();
    const loader = join(image, LIBRARIES, digest, "ld.so");
    fs.cpSync(readLoader("/bin/echo")?.path ?? "", loader, { dereference: true });
    await run(["patchelf", "--set-interpreter", loader, "--output", join(image, "echo"), "/bin/echo"]);
    const seen = await copyWithLibraries(join(image, "echo"), target);
    fs.rmSync(image, { recursive: true });
    return seen;
  };

  fs.mkdirSync(bin);
  fs.writeFileSync(target, Buffer.concat([Buffer.from("\x7fELF\x02\x01"), Buffer.alloc(100, 0xff)]));
  await release("first");
  await release("second");
  const third = await release("third");
  expect(namesIn(join(bin, LIBRARIES))).toEqual(["second", "third"]);
  expect(readLoader(target)?.path).toBe(join(bin, LIBRARIES, "third/ld.so"));
  expect(await run([target, "works"])).toBe("works");
  expect(await copyWithLibraries(target, target)).toEqual(third);
});
