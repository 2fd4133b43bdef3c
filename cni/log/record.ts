import { messageOf } from "@podwire/shared/system/text";
import { readNetwork } from "../protocol/config.ts";
import { CniError } from "../protocol/errors.ts";
import { field, type Input } from "../protocol/input.ts";
import type { Line } from "./write.ts";

/** Logs a call's problems, or with `"logLevel": "info"` every call. Loading pino is slow, so it waits for a line. */
export async function record(input: Input, section: unknown, all: Line[]): Promise<void> {
  const least = field(section, "logLevel");
  const verbose = typeof least === "string" && least.trim().toLowerCase() === "info";
  const lines = verbose ? all : all.filter(({ level }) => level !== "info");
  if (lines.length === 0) return;
  const { CNI_COMMAND: verb, CNI_CONTAINERID: container, CNI_IFNAME: ifname, CNI_ARGS: args } = process.env;
  try {
    const { name, stateDir } = readNetwork(input, section);
    const { writeLog } = await import("./write.ts");
    writeLog(`${stateDir}/plugin.log`, { verb, network: name, container, ifname, args }, lines);
  } catch (error) {
    // A config that names no place for the log has had its answer already, and a full disk must not change one.
    if (!(error instanceof CniError)) console.error(`podwire could not write its log: ${messageOf(error)}`);
  }
}
