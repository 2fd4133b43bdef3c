import { Command } from "commander";
import type { Sources } from "../config/index.ts";
import type { Role } from "../config/table.ts";
import { stopSignal, untilStopped } from "../runtime/stop-signal.ts";
import { withSettings } from "./cluster/command.ts";
import { type OutputOptions, outputOption, printable, report } from "./output/index.ts";

type Flags = Sources["flags"];

const loadSettings = () => import("../config/index.ts");

export function controllerCommand(): Command {
  return roleCommand("controller", "--cluster-cidr 10.244.0.0/16,fd00:10:244::/56")
    .description("lease blocks of addresses to nodes")
    .action(async (flags: Flags) => {
      const signal = stopSignal();
      const settings = (await loadSettings()).controllerSettings({ flags, env: process.env });
      const { runController } = await import("../manager/index.ts").catch((error: unknown) => Promise.reject(error));
      await runController(settings, signal);
      process.exit();
    });
}

export function agentCommand(): Command {
  return roleCommand("agent", "--store dir:/var/lib/podwire-store --node-name a --node-ip 192.0.2.11")
    .description("install the plugin on this node, and route its pods' traffic")
    .action(async (flags: Flags) => {
      const signal = stopSignal();
      const settings = (await loadSettings()).agentSettings({ flags, env: process.env });
      const { runAgent } = await import("../agent/index.ts").catch((error: unknown) => Promise.reject(error));
      await runAgent(settings, signal);
      process.exit();
    });
}

export function cleanupCommand(): Command {
  return roleCommand("cleanup", "--cni-conf-dir /etc/cni/net.d -o json")
    .description("remove all that podwire put on this node; stop its agent first")
    .option("--wait", "then keep running until SIGTERM, as a DaemonSet's pod must")
    .addOption(outputOption())
    .action(async (flags: Flags & OutputOptions) => {
      const signal = stopSignal();
      const settings = (await loadSettings()).cleanupSettings({ flags, env: process.env });
      const { cleanUp } = await import("../agent/cleanup.ts").catch((error: unknown) => Promise.reject(error));
      const removed = await cleanUp(settings);
      await report(flags, { removed }, () => (removed.length > 0 ? removed.map(printable) : ["nothing to remove"]));
      if (flags.wait) await untilStopped(signal);
    });
}

function roleCommand(role: Role, example: string): Command {
  return withSettings(new Command(role), role, example);
}
