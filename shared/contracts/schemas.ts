// Shared schemas. They are functions because building one takes time, and a plugin call pays only for those it uses.
import * as z from "zod/mini";
import { Address, AddressError, Prefix } from "../ip/index.ts";

/** Text that `parse` reads, or refuses with an AddressError. */
export function parsedText<T>(parse: (text: string) => T): z.ZodMiniType<T> {
  return z.transform((input: unknown, context) => {
    try {
      if (typeof input === "string") return parse(input.trim());
      context.issues.push({ code: "invalid_type", expected: "string", input });
    } catch (error) {
      if (!(error instanceof AddressError)) throw error;
      context.issues.push({ code: "custom", message: error.message, input });
    }
    return z.NEVER;
  });
}

export const prefixText = (): z.ZodMiniType<Prefix> => parsedText(Prefix.parse);

export const addressText = (): z.ZodMiniType<Address> => parsedText(plainAddress);

/** An address that can stand in a packet as it is: no zone, and not IPv4 in IPv6 form. */
export function plainAddress(text: string): Address {
  const address = Address.parse(text);
  if (address.zone === undefined && !address.isMapped) return address;
  throw new AddressError(`write ${address.withoutZone().unmap()}, not ${address}`);
}

/** "a, b" as addresses, at most one of each family. A prefix length after an address is ignored. */
export function addressPerFamily(text: string): Address[] {
  const addresses = text.split(",", 3).map((part) => plainAddress(part.trim().replace(/\/\d{1,3}$/, "")));
  if (new Set(addresses.map((address) => address.family)).size === addresses.length) return addresses;
  throw new AddressError("give at most one IPv4 and one IPv6 address");
}

/** The first thing that a schema refused, as "path: what is wrong". */
export function explain({ issues: [issue] }: z.core.$ZodError): string {
  const path = issue?.path.map((step) => (typeof step === "number" ? `[${step}]` : `.${String(step)}`)).join("");
  return `${path ? `${path.replace(/^\./, "")}: ` : ""}${issue && complaint(issue)}`;
}

function complaint(issue: z.core.$ZodIssue): string {
  const counted = "origin" in issue && (issue.origin === "array" || issue.origin === "string");
  if (issue.code === "invalid_type") return `expected ${issue.expected === "int" ? "a whole number" : issue.expected}`;
  if (issue.code === "invalid_value") return `expected ${issue.values.map((value) => String(value)).join(" or ")}`;
  if (issue.code === "unrecognized_keys") return `unknown field ${JSON.stringify(issue.keys[0]?.slice(0, 80))}`;
  if (issue.code === "too_big") return `${counted ? "its length " : ""}must be at most ${issue.maximum}`;
  if (issue.code === "too_small") return `${counted ? "its length " : ""}must be at least ${issue.minimum}`;
  return issue.message;
}
