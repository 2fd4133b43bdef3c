import { CniError, CODE } from "./errors.ts";

/** Which interface of which container a call is about. */
export interface Attachment {
  containerId: string;
  ifname: string;
}

type Environment = Record<string, string | undefined>;

/** What the specification allows in a container id and in a network's name. */
export const IDENTIFIER = /^[A-Za-z0-9][\w.-]*$/;
const IFNAME_BYTES = 15;

export function readAttachment(environment: Environment): Attachment {
  const containerId = required(environment, "CNI_CONTAINERID");
  if (!IDENTIFIER.test(containerId)) {
    throw invalid("CNI_CONTAINERID", containerId, 'Start with a letter or digit; then use those, "_", "." and "-".');
  }
  const ifname = required(environment, "CNI_IFNAME");
  // "%" is refused because the kernel would expand it as a name template.
  if (Buffer.byteLength(ifname) > IFNAME_BYTES || /^\.\.?$|[/:%\s]/.test(ifname)) {
    throw invalid("CNI_IFNAME", ifname, 'Use 1 to 15 bytes with no "/", ":", "%" or space, and not "." or "..".');
  }
  return { containerId, ifname };
}

export const readNamespacePath = (environment: Environment): string => required(environment, "CNI_NETNS");

/** CNI_ARGS by upper-case key. Keys that are meant for other plugins do no harm. */
export function readArguments(environment: Environment): Map<string, string> {
  const pairs = new Map<string, string>();
  for (const pair of (environment.CNI_ARGS ?? "").split(";")) {
    const equals = pair.indexOf("=");
    if (equals > 0) pairs.set(pair.slice(0, equals).trim().toUpperCase(), pair.slice(equals + 1).trim());
    else if (pair.trim() !== "") throw invalid("CNI_ARGS", pair, "Write KEY=VALUE pairs, with semicolons between.");
  }
  return pairs;
}

export function invalid(variable: string, value: string, details: string): CniError {
  return new CniError(CODE.badEnvironment, `${variable} is not valid: ${JSON.stringify(value.slice(0, 80))}`, details);
}

function required(environment: Environment, variable: string): string {
  const value = environment[variable];
  if (value) return value;
  throw new CniError(CODE.badEnvironment, `${variable} is not set`, `${environment.CNI_COMMAND} needs it.`);
}
