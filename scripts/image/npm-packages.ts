import { readFileSync } from "node:fs";
import { z } from "zod";

export interface NpmPackage {
  name: string;
  /** Relative to the checkout. */
  folder: string;
  version: string;
  /** An SPDX expression. */
  license: string;
  integrity: string;
}

/** Packages that are published with others compiled in, where the bundler cannot see them. */
const INLINED: Record<string, string[]> = {
  "node_modules/jsonpath-plus": ["jsep", "@jsep-plugin/assignment", "@jsep-plugin/regex"],
};

const Locked = z.object({ version: z.string(), license: z.string(), integrity: z.string().startsWith("sha512-") });

export function lockedPackage(folder: string): NpmPackage {
  const locked = Locked.safeParse(JSON.parse(readFileSync("package-lock.json", "utf8")).packages[folder]);
  if (!locked.success) throw new Error(`package-lock.json lacks the version, licence or SHA-512 of ${folder}`);
  return { name: folder.replace(/.*node_modules\//, ""), folder, ...locked.data };
}

/** The packages whose code is in these source files. */
export function packagesOf(files: string[]): NpmPackage[] {
  const folders = files.flatMap((file) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(file) ?? []);
  const inlined = folders.flatMap((folder) => INLINED[folder] ?? []).map((name) => `node_modules/${name}`);
  return [...new Set([...folders, ...inlined])].sort().map(lockedPackage);
}
