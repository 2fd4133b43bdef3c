import { messageOf } from "@podwire/shared/system/text";
import { formatJson } from "../output/index.ts";

/** The files of a report. A part that cannot be had is noted, and stops no other. */
export class Parts {
  readonly files: Record<string, string> = {};
  readonly missing: string[] = [];

  /** Text is kept as it is, and anything else as JSON. */
  async add<T>(name: string, read: () => T | Promise<T>): Promise<T | undefined> {
    try {
      const value = await read();
      if (value !== undefined) this.files[name] = typeof value === "string" ? value : `${formatJson(value)}\n`;
      return value;
    } catch (error) {
      this.missing.push(`${name}: ${messageOf(error)}`);
      return undefined;
    }
  }
}
