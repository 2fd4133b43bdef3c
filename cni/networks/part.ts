import type { Role } from "../protocol/call.ts";
import { field, type Input } from "../protocol/input.ts";
import { alone, beside } from "./verbs.ts";

export { errorObject } from "../protocol/errors.ts";

export const roleFor = (base: Role, input: Input): Role =>
  field(input, "network") === undefined ? beside(base) : alone;
