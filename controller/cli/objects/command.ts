// apply, get and delete, for clusters without Kubernetes. The actions are loaded only when they are run.
import { Command } from "commander";
import { withSettings } from "../cluster/command.ts";
import { type OutputOptions, outputOption } from "../output/index.ts";

type Flags = Record<string, unknown> & { file?: string[] };

const STORE = "--store dir:/var/lib/podwire-store";
const gather = (file: string, earlier: string[] = []): string[] => [...earlier, file];

export function applyCommand(): Command {
  const command = new Command("apply")
    .description("create or change objects in a directory or etcd store")
    .requiredOption("-f, --file <file>", "YAML or JSON, or - for standard input; may be repeated", gather);
  return withSettings(command, "client", `${STORE} -f pools.yaml`).action(async (flags: Flags) => {
    const { applyFiles } = await import("./apply.ts");
    await applyFiles(flags.file ?? [], flags);
  });
}

export function getCommand(): Command {
  const command = new Command("get")
    .description("list the objects of one kind")
    .argument("<kind>", "such as pools, blocks, networks, nodes or events")
    .argument("[names...]")
    .addOption(outputOption());
  return withSettings(command, "client", `${STORE} pool default -o yaml`).action(
    async (kind: string, names: string[], flags: Flags & OutputOptions) => {
      const { getObjects } = await import("./get.ts");
      await getObjects(kind, names, flags);
    },
  );
}

export function deleteCommand(): Command {
  const command = new Command("delete")
    .description("delete objects from a directory or etcd store")
    .argument("[kind]")
    .argument("[names...]")
    .option("-f, --file <file>", "delete the objects that this file names; may be repeated", gather);
  return withSettings(command, "client", `${STORE} node worker-3`).action(
    async (kind: string | undefined, names: string[], flags: Flags) => {
      const { deleteObjects } = await import("./delete.ts");
      await deleteObjects(kind, names, flags.file ?? [], flags);
    },
  );
}
