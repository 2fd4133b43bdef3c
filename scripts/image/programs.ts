import { chmodSync, copyFileSync, existsSync, mkdirSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { execa } from "execa";

/** Finds a program on PATH, or in the sbin directories that an ordinary user's PATH lacks. */
export function locate(program: string): string {
  const directories = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", "/sbin"];
  const found = directories.map((directory) => join(directory, program)).find((path) => existsSync(path));
  if (!found) throw new Error(`${program} is not installed, and the image cannot be built without it`);
  return found;
}

/** The loader and every library that an executable needs, each under the name that it asks for. */
export async function librariesOf(executable: string): Promise<string[]> {
  const { stdout } = await execa("ldd", [executable]);
  if (stdout.includes("not found")) throw new Error(`${executable} lacks a library:\n${stdout}`);
  return stdout.match(/\/.+(?= \(0x)/g) ?? [];
}

/** Copies a file, or what a link leads to, for any user to read and run. */
export function addFile(source: string, target: string): void {
  mkdirSync(dirname(target), { recursive: true });
  copyFileSync(source, target);
  chmodSync(target, 0o755);
}
