// The plugin: one call from a container runtime, answered on standard output.

import { fstatSync } from "node:fs";
import { isUnexpected } from "@podwire/shared/system/errors";
import { exitAtOnce } from "@podwire/shared/system/libc";
import { writeText } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import { addWithAnnotations } from "./annotations/relay.ts";
import { record } from "./log/record.ts";
import type { Line } from "./log/write.ts";
import { involvesNetworks, withNetworks } from "./networks/gate.ts";
import type { Call, Role } from "./protocol/call.ts";
import { invalid } from "./protocol/environment.ts";
import { CniError, errorObject } from "./protocol/errors.ts";
import { decodeInput, field, type Input, readInput, validate } from "./protocol/input.ts";
import { checkVersion, LATEST, VERSIONS } from "./protocol/versions.ts";
import { ipam } from "./roles/ipam.ts";
import { loopback } from "./roles/loopback.ts";
import { veth } from "./roles/veth.ts";

const VERBS = ["ADD", "DEL", "CHECK", "STATUS", "GC"] as const;

async function main(environment: NodeJS.ProcessEnv): Promise<number> {
  const command = environment.CNI_COMMAND ?? "";
  const lines: Line[] = [];
  let input: Input = {};
  let cniVersion = LATEST;
  let exitCode = 0;
  let answer: object | undefined;
  try {
    const verb = VERBS.find((name) => name === command);
    if (!verb && command !== "VERSION") throw invalid("CNI_COMMAND", command, `Use ${VERBS.join(", ")} or VERSION.`);
    // Typed at a terminal, VERSION must not wait for a config.
    const text = verb || !fstatSync(0).isCharacterDevice() ? readInput() : "";
    input = decodeInput(verb ? text : text.trim() || "{}");
    // To the specification, a config without a version is of the first one.
    cniVersion = validate(z.string(), field(input, "cniVersion") ?? (verb ? "0.1.0" : LATEST), "cniVersion");
    if (verb) {
      checkVersion(cniVersion, verb);
      const warn = (message: string): void => void lines.push({ level: "warn", message });
      answer = await dispatch(verb, { cniVersion, input, environment, warn });
    } else {
      answer = { cniVersion, supportedVersions: VERSIONS };
    }
  } catch (error) {
    answer = errorObject(error, VERSIONS.includes(cniVersion) ? cniVersion : LATEST, command);
    exitCode = 1;
    // The runtime shows only the answer, so the stack goes to the log.
    if (!(error instanceof CniError) && isUnexpected(error)) {
      lines.push({ level: "error", message: process.getBuiltinModule("node:util").inspect(error) });
    }
  }
  const output = answer ? JSON.stringify(answer) : "";
  if (output) writeText(1, `${output}\n`);
  lines.push({ level: exitCode === 0 ? "info" : "error", message: output || "done" });
  await record(input, roleOf(input) === ipam ? field(input, "ipam") : input, lines);
  return exitCode;
}

function dispatch(verb: keyof Role, call: Call): Promise<object | undefined> {
  const role = roleOf(call.input);
  if (role !== veth) return role[verb](call);
  const run: Role["ADD"] = (given) =>
    involvesNetworks(given.input, verb) ? withNetworks(veth, verb, given) : veth[verb](given);
  return verb === "ADD" ? addWithAnnotations(call, run) : run(call);
}

/** Picks the role from the config, since the executable may be installed under any name. */
function roleOf(input: Input): Role {
  const type = field(input, "type");
  if (type === "loopback") return loopback;
  return type !== "podwire" && field(field(input, "ipam"), "type") ? ipam : veth;
}

main(process.env).then(exitAtOnce);
