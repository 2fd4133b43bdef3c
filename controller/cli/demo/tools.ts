import { existsSync } from "node:fs";
import { resolve } from "node:path";

/** Programs, or files by absolute path, each with the Debian package that has it. */
export type Tools = Record<string, string>;

export const DEMO_TOOLS: Tools = {
  ip: "iproute2",
  mount: "mount",
  nsenter: "util-linux",
  setpriv: "util-linux",
  unshare: "util-linux",
};

/** Debian leaves the network tools out of an ordinary user's PATH. */
export function extendPath(): void {
  process.env.PATH = [process.env.PATH, "/usr/sbin", "/sbin"].filter(Boolean).join(":");
}

/** What is not on PATH, and the packages that would put it there. */
export function missingOf(tools: Tools): { programs: string[]; packages: string[] } {
  const folders = process.env.PATH?.split(":") ?? [];
  const missing = Object.entries(tools).filter(
    ([name]) => !folders.some((folder) => existsSync(resolve(folder, name))),
  );
  return { programs: missing.map(([name]) => name), packages: [...new Set(missing.map(([, source]) => source))] };
}

export function requireTools(tools: Tools): void {
  const { programs, packages } = missingOf(tools);
  if (programs.length === 0) return;
  throw new Error(
    `cannot find ${programs.join(", ")}; on Debian or Ubuntu, run: sudo apt-get install ${packages.join(" ")}`,
  );
}
