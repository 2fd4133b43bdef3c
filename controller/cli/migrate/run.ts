import { UsageError } from "../../config/usage-error.ts";
import { findAgents } from "../cluster/agents.ts";
import { withCluster } from "../cluster/listing.ts";
import { clientConfigOf, type Flags } from "../cluster/settings.ts";
import { isForPeople, type OutputOptions, printable, report } from "../output/index.ts";
import { readSurvey } from "./cluster.ts";
import { planMigration } from "./plan.ts";
import { planAsLines } from "./render.ts";
import { convert, finish, handBack } from "./steps.ts";

export interface MigrateOptions extends OutputOptions {
  node?: string[];
  all?: true;
  handBack?: string[];
  finish?: true;
  flanneldStopped?: true;
}

export async function runMigrate(options: MigrateOptions & Flags): Promise<void> {
  const { access } = clientConfigOf(options);
  const converts = Boolean(options.node ?? options.all);
  if (access.store !== "kubernetes") throw new UsageError("only a Kubernetes cluster can be taken over from flannel");
  if (options.flanneldStopped && !converts) throw new UsageError("--flanneld-stopped goes with --node or --all");

  await withCluster(access, async (list, store) => {
    const acts = converts || options.handBack || options.finish;
    if (acts) {
      // With -o json, standard output has only the plan as it stands at the end.
      const print = isForPeople(options) ? console.log : console.error;
      const migrator = { list, store, say: (line: string) => print(printable(line)) };
      const agents = await findAgents(list, store);
      if (options.finish) await finish(migrator);
      else if (options.handBack) await handBack(migrator, agents.named(options.handBack));
      else await convert(migrator, options.node && agents.named(options.node), options.flanneldStopped ?? false);
      if (isForPeople(options)) return;
    }
    const plan = planMigration(await readSurvey(list));
    if (!acts && plan.next !== "nothing" && plan.nodes.some(({ blockers }) => blockers.length > 0))
      process.exitCode = 1;
    await report(options, plan, () => planAsLines(plan));
  });
}
