// The plugin's entry to this folder. The rest is a separate bundle, which only calls that involve a Network load.
import { existsSync } from "node:fs";
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import type { Call, Role } from "../protocol/call.ts";
import { readNetwork } from "../protocol/config.ts";
import { CniError } from "../protocol/errors.ts";
import { field, type Input } from "../protocol/input.ts";
import { annotationOf } from "../protocol/runtime-config.ts";
import { networksDirectory } from "../store/layout.ts";

export function involvesNetworks(input: Input, verb: keyof Role): boolean {
  if (field(input, "network") !== undefined) return true;
  // Networks come from the agent, and a config with its own subnets has none.
  if (verb === "STATUS" || field(input, "subnets") !== undefined) return false;
  if (verb === "ADD" && annotationOf(input, ANNOTATION.networks)) return true;
  return existsSync(networksDirectory(readNetwork(input, input).stateDir));
}

/** Loads the Networks bundle and runs the verb through it. `base` serves the default network. */
export async function withNetworks(base: Role, verb: keyof Role, call: Call): Promise<object | undefined> {
  const { roleFor, errorObject } = await import("./part.ts");
  try {
    return await roleFor(base, call.input)[verb](call);
  } catch (error) {
    if (error instanceof CniError) throw error;
    // Convert the error, since that bundle has its own copy of each error class.
    const { code, msg, details } = errorObject(error, call.cniVersion, verb);
    throw new CniError(code, msg, details);
  }
}
