import { CniError, CODE } from "./errors.ts";

export const VERSIONS = ["0.3.0", "0.3.1", "0.4.0", "1.0.0", "1.1.0"];
export const LATEST = "1.1.0";

const INTRODUCED_IN: Record<string, string> = { CHECK: "0.4.0", GC: "1.1.0", STATUS: "1.1.0" };

export const isAtLeast = (version: string, minimum: string): boolean =>
  VERSIONS.indexOf(version) >= VERSIONS.indexOf(minimum);

export function checkVersion(version: string, verb: string): void {
  if (!VERSIONS.includes(version)) {
    const message = `CNI version ${version.slice(0, 20)} is not supported`;
    throw new CniError(CODE.incompatibleVersion, message, `Set cniVersion to one of ${VERSIONS.join(", ")}.`);
  }
  const minimum = INTRODUCED_IN[verb];
  if (minimum && !isAtLeast(version, minimum)) {
    throw new CniError(
      CODE.incompatibleVersion,
      `CNI ${version} has no ${verb}`,
      `Use cniVersion ${minimum} or later.`,
    );
  }
}
