import { dirname, join } from "node:path";
import { parseArgs } from "node:util";
import { messageOf } from "@podwire/shared/system/text";
import { execa } from "execa";
import { runIsolated } from "../../controller/cli/demo/isolation.ts";
import { extendPath } from "../../controller/cli/demo/tools.ts";
import { stopSignal } from "../../controller/runtime/stop-signal.ts";
import { provide, TOOLS } from "./tools.ts";

const OPTIONS = { tools: { type: "string" }, isolate: { type: "boolean" }, "no-build": { type: "boolean" } } as const;

try {
  process.exitCode = await run(process.argv.slice(2));
} catch (error) {
  console.error(`podwire: ${messageOf(error)}`);
  process.exitCode = 1;
}

async function run(argv: string[]): Promise<number> {
  const start = argv.findIndex((word) => !word.startsWith("--"));
  if (start < 0) throw new Error("scripts/setup.js needs a command to run");
  const { values } = parseArgs({ args: argv.slice(0, start), options: OPTIONS });
  const tools = values.tools ? TOOLS[values.tools] : {};
  if (!tools) throw new Error(`--tools takes one of ${Object.keys(TOOLS).join(", ")}`);

  process.chdir(join(import.meta.dirname, "../.."));
  process.env.PATH = [dirname(process.execPath), join(process.cwd(), "node_modules/.bin"), process.env.PATH].join(":");
  extendPath();
  await provide(tools);
  if (!values["no-build"]) await execa("node", ["scripts/build.ts"], { stdio: ["ignore", 2, 2] });

  const [program = "", ...args] = argv.slice(start);
  const signal = stopSignal();
  if (values.isolate) return runIsolated([program, ...args], signal);
  const child = execa(program, args, { stdio: "inherit", reject: false, cleanup: false });
  signal.addEventListener("abort", () => child.kill("SIGTERM"));
  const { exitCode, shortMessage } = await child;
  if (exitCode === undefined) throw new Error(shortMessage);
  return exitCode;
}
