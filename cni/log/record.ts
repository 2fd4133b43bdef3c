import { messageOf } from "@podwire/shared/system/text";
import { readNetwork } from "../protocol/config.ts";
import { CniError } from "../protocol/errors.ts";
import { field, type Input } from "../protocol/input.ts";
import type { Line } from "./write.ts";

/** Logs a call's problems, or with `"logLevel": "info"` every call. pino is slow to load, so it is imported lazily. */
export async function record(input: Input, section: unknown, all: Line[]): Promise<void> {
  const logLevel = field(section, "logLevel");
  const verbose = typeof logLevel === "string" && logLevel.trim().toLowerCase() === "info";
  const lines = verbose ? all : all.filter(({ level }) => level !== "info");
  if (lines.length === 0) return;
  const { CNI_COMMAND: verb, CNI_CONTAINERID: container, CNI_IFNAME: ifname, CNI_ARGS: args } = process.env;
  try {
    const { name, stateDir } = readNetwork(input, section);
    const { writeLog } = await import("./write.ts");
    writeLog(`${stateDir}/plugin.log`, { verb, network: name, container, ifname, args }, lines);
  } catch (error) {
    // Logging never fails a call. A bad config has been reported already; any other error goes to stderr.
    if (!(error instanceof CniError)) console.error(`podwire could not write its log: ${messageOf(error)}`);
  }
}
