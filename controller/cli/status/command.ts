import type { Command } from "commander";
import { readingCommand } from "../cluster/command.ts";
import type { Flags } from "../cluster/settings.ts";
import { type OutputOptions, report } from "../output/index.ts";

export function statusCommand(): Command {
  return readingCommand("status", "client", ["--context production", "--map default", "-o json"])
    .summary("show pools, nodes, blocks, and what is wrong")
    .description(
      "Show pools, nodes, blocks, and what is wrong.\nExit codes: 0 if no problem is found, 1 if one is, 2 for bad input, 3 if the cluster cannot be read.",
    )
    .option("--map [pool]", "draw the used and free space of one pool, or of all")
    .action(async (flags: Flags & OutputOptions & { map?: string | true }) => {
      const { access } = (await import("../cluster/settings.ts")).clientConfigOf(flags);
      const { readStatus, readMaps } = await import("./read.ts");
      const { mapsAsLines, statusAsLines } = await import("./render.ts");
      if (flags.map !== undefined) {
        const maps = await readMaps(access, flags.map === true ? undefined : flags.map);
        return report(flags, { maps }, () => mapsAsLines(maps));
      }
      const status = await (await import("../cluster/listing.ts")).withCluster(access, readStatus);
      if (status.problems.length > 0) process.exitCode = 1;
      return report(flags, status, () => statusAsLines(status));
    });
}
