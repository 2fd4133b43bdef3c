import { InvalidArgumentError } from "commander";
import { UsageError } from "../../config/usage-error.ts";
import { wholeNumber } from "../ip/arguments.ts";

export const MAX_POOLS = 1024;

/** Clouds name a zone after its region, as in eu-west-1a. */
const REGION = "{region}";
const LABEL_VALUE = /^[a-z\d]([\w.-]{0,61}[a-z\d])?$/i;
const LABEL_RULE = 'up to 63 letters, digits, "-", "_" and ".", with a letter or digit at each end';

/** A commander parser for a count, which makes `region-1`, `region-2` and so on, or for the names themselves. */
export function countOrNames(kind: "region" | "zone"): (text: string) => (string | undefined)[] {
  return (text) => {
    if (/^[\d.-]*$/.test(text.trim())) {
      const count = wholeNumber(1, MAX_POOLS)(text.trim());
      return count === 1 ? [undefined] : Array.from({ length: count }, (_, index) => `${kind}-${index + 1}`);
    }
    const names = text.split(",").map((name) => name.trim());
    if (!names.every((name) => LABEL_VALUE.test(kind === "zone" ? name.replaceAll(REGION, "r") : name))) {
      throw new InvalidArgumentError(`Each name must be a label value: ${LABEL_RULE}.`);
    }
    const twice = names.find((name, index) => names.indexOf(name) < index);
    if (twice) throw new InvalidArgumentError(`It names ${twice} twice.`);
    return names;
  };
}

/** The zone's label value in one region. */
export function zoneName(zone: string | undefined, region: string | undefined): string | undefined {
  if (!zone?.includes(REGION)) return zone;
  if (region === undefined) throw new UsageError(`${zone} needs the region's name; give it with --regions`);
  const name = zone.replaceAll(REGION, region);
  if (!LABEL_VALUE.test(name)) throw new UsageError(`${name} is not a label value, which takes ${LABEL_RULE}`);
  return name;
}
