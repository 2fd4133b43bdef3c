// Decides where `doctor` looks, and prints what it finds.

import { UsageError } from "../../config/usage-error.ts";
import { findAgents, forEachNode } from "../cluster/agents.ts";
import { withCluster } from "../cluster/listing.ts";
import { type ClientConfig, clientConfigOf, type Flags } from "../cluster/settings.ts";
import { Unanswered } from "../cluster/unanswered.ts";
import { isForPeople, type OutputOptions, printLines, report } from "../output/index.ts";
import { type Diagnosis, diagnose, settingsOfAgent } from "./diagnose.ts";
import { diagnoseRemotely, isThisHost } from "./remote.ts";
import { diagnosisAsLines, oneOfManyAsLines, tallyAsLines } from "./render.ts";

export type DoctorOptions = Flags & OutputOptions & { node?: string; all?: true; peer?: string };

export async function runDoctor(options: DoctorOptions): Promise<void> {
  const client = clientConfigOf(options);
  const diagnoses = options.all ? await diagnoseAll(client, options) : [await diagnoseOne(client, options)];
  if (diagnoses.some(({ findings }) => findings.length > 0)) process.exitCode = 1;
  else if (diagnoses.some(({ unchecked }) => unchecked.length > 0)) {
    throw new Unanswered("no fault was found, but not every check could run");
  }
}

async function diagnoseOne(client: ClientConfig, options: DoctorOptions): Promise<Diagnosis> {
  const other = await otherNode(client, options);
  const diagnosis = await (other === undefined
    ? diagnose(client, options.peer)
    : withCluster(client.access, async (list, store) => {
        const agents = await findAgents(list, store);
        const [node = "", ...more] = agents.named([other]);
        if (more.length > 0) throw new UsageError("--node takes one node; --all checks every one");
        return diagnoseRemotely(agents, node, options.peer && agents.named([options.peer])[0]);
      }));
  await report(options, diagnosis, () => diagnosisAsLines(diagnosis));
  return diagnosis;
}

/** The node that is asked about, unless it is this host. A laptop's faults must not pass for a node's. */
async function otherNode(client: ClientConfig, { node }: DoctorOptions): Promise<string | undefined> {
  if (node !== undefined) return node.trim().toLowerCase() === client.node ? undefined : node;
  const { nodeName } = settingsOfAgent(client);
  if (nodeName === client.node) return undefined;
  const isHere = await withCluster(client.access, (list) => isThisHost(list, nodeName));
  if (isHere !== undefined) return isHere ? undefined : nodeName;
  throw new Unanswered(`no agent of ${nodeName} has run here, and the cluster knows no address of it; check the name`);
}

function diagnoseAll({ access }: ClientConfig, options: DoctorOptions): Promise<Diagnosis[]> {
  return withCluster(access, async (list, store) => {
    const agents = await findAgents(list, store);
    const peer = options.peer && agents.named([options.peer])[0];
    const nodes = await forEachNode(agents.nodes, async (node) => {
      const diagnosis = await diagnoseRemotely(agents, node, peer);
      // Each is printed as it comes, so that a node that does not answer delays no other.
      if (isForPeople(options)) await printLines(oneOfManyAsLines(diagnosis));
      return diagnosis;
    });
    await report(options, { nodes }, () => tallyAsLines(nodes));
    return nodes;
  });
}
