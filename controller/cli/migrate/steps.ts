// Converting, handing back and finishing, as the command drives them. The agents do the work. Each step first looks at
// where the cluster is, so a command that was killed goes on from there.

import { someOf } from "../../agent/features/check.ts";
import { tunnelMac } from "../../agent/transport/vxlan-link.ts";
import { FLANNEL_PREFIX, type Flannel, flannelAnnotations } from "../../api/flannel.ts";
import { CONFIG_MAPS, NODES } from "../../api/index.ts";
import { isFlannels, type Node, readNode } from "../../api/node.ts";
import type { Ref, StoredObject } from "../../api/object.ts";
import { isMigrating, needsFlannel, type Phase } from "../../api/takeover.ts";
import { describeFault } from "../../api/warning.ts";
import { UsageError } from "../../config/usage-error.ts";
import { findAgents } from "../cluster/agents.ts";
import { DAEMON_SETS, readWorkloads } from "../cluster/daemons.ts";
import {
  awaitFlanneld,
  awaitNode,
  awaitRollout,
  check,
  findFlanneld,
  type Migrator,
  markNode,
  remove,
  requesting,
  update,
} from "./cluster.ts";
import { blockersOf, isOverrun, OVERRUN } from "./plan.ts";
import {
  CONVERTED_LABEL,
  configMapsOf,
  keptOffConverted,
  onEveryNode,
  withMounts,
  withoutMounts,
} from "./workloads.ts";

const phaseOf = ({ report }: Node): Phase | undefined => report?.takeover?.phase;
const isClear = ({ report }: Node): boolean => !report?.takeover?.blockers;
const namesOf = (nodes: Node[]): string[] => nodes.map(({ name }) => name);

async function readNodes({ list }: Migrator): Promise<Node[]> {
  return (await list(NODES, readNode)).items.sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** `names` are those of the nodes to convert. Undefined is all, with any that join meanwhile. */
export async function convert(
  migrator: Migrator,
  names: string[] | undefined,
  isFlanneldStopped: boolean,
): Promise<void> {
  const { list, store, say } = migrator;
  const chosen = async (): Promise<Node[]> =>
    (await readNodes(migrator)).filter(({ name }) => names?.includes(name) ?? true);
  const flanneld = await findFlanneld(list);
  const nodes = await chosen();
  const waiting = nodes.filter(isFlannels);
  if (waiting.length > 0 && !flanneld && !isFlanneldStopped) {
    throw new UsageError(
      `flanneld is no DaemonSet here; stop it on ${someOf(namesOf(waiting))}, and add --flanneld-stopped`,
    );
  }
  // A node that has been asked already, or that flannel has not reached, may be waiting only for what comes below.
  for (const node of waiting.filter(({ takeover, flannel }) => !takeover && flannel)) {
    const [blocker] = blockersOf(node);
    if (blocker)
      throw new Error(
        `node ${node.name} cannot be converted: ${describeFault(blocker)}. Its agent notices a change within ten seconds`,
      );
  }
  if (waiting.length > 0) await mountHostFiles(migrator, withMounts, "with the host's records of flannel's pods");
  if (flanneld && nodes.some(phaseOf)) await update(store, DAEMON_SETS, flanneld.metadata, keptOffConverted);
  // An earlier run may have been stopped before it checked its last node.
  await check(
    migrator,
    namesOf(nodes.filter((node) => phaseOf(node) === "Converted")),
    "Mend that, or hand the node back",
  );

  for (let [node, ...later] = waiting; node; [node, ...later] = (await chosen()).filter(isFlannels)) {
    const { name } = node;
    say(`${name}: converting, with ${later.length} more to go`);
    if (!node.flannel && !flanneld) await publishForFlannel(migrator, node);
    await awaitNode(store, name, "known to flannel", ({ report }) => report?.takeover?.flannel !== undefined);
    if (!node.takeover) await check(migrator, [name], "It has not been changed");
    await markNode(store, name, { annotations: requesting("flannel"), labels: { [CONVERTED_LABEL]: "flannel" } });
    await awaitNode(store, name, "converted", (now) => !isFlannels(now) && isClear(now));
    await check(migrator, [name], `Mend that, or run podwire migrate flannel --hand-back ${name}`);
    say(`${name}: converted, and its traffic passes`);
  }
  const all = await readNodes(migrator);
  const left = all.filter(isFlannels);
  if (left.length > 0) say(`flannel still has ${someOf(namesOf(left))}`);
  else if (all.some((node) => isMigrating(phaseOf(node))))
    say("every node is converted; next: podwire migrate flannel --finish");
  else say("no node is flannel's");
}

/** Says for a node that never ran flanneld what flanneld would have, so that flannel's nodes route to it. */
async function publishForFlannel(migrator: Migrator, { name, report }: Node): Promise<void> {
  const model = (await readNodes(migrator)).find(({ flannel }) => flannel)?.flannel;
  if (!model) return;
  const endpoints: Flannel["endpoints"] = (report?.addresses ?? [])
    .filter(({ address }) => model.endpoints.some((each) => each.address.family === address.family))
    .map(({ address }) => ({ address, mac: tunnelMac(address) }));
  await markNode(migrator.store, name, { annotations: flannelAnnotations({ ...model, endpoints }) });
}

async function mountHostFiles({ list, store, say }: Migrator, edit: typeof withMounts, how: string): Promise<void> {
  const { namespace } = (await findAgents(list, store)).daemons;
  const agents = (await readWorkloads(list, namespace))?.find(({ component }) => component === "agent");
  if (!agents) return;
  const ref: Ref = { namespace, name: agents.name };
  if (await update(store, DAEMON_SETS, ref, edit)) say(`restarting the agents ${how}, which interrupts no traffic`);
  await awaitRollout(store, ref);
}

export async function handBack(migrator: Migrator, names: string[]): Promise<void> {
  const { list, store, say } = migrator;
  const nodes = await readNodes(migrator);
  const finished = nodes.find((node) => node.takeover === "finish" || phaseOf(node) === "Finished");
  if (finished) throw new Error(`flannel has been removed from node ${finished.name}, so no node can go back to it`);
  const flanneld = await findFlanneld(list);
  for (const node of nodes.filter(({ name }) => names.includes(name))) {
    const { name } = node;
    if (!phaseOf(node)) throw new Error(`node ${name} is in no migration, so there is no flannel to hand it back to`);
    // Its peers stop sending by podwire's paths before it stops taking them.
    if (phaseOf(node) === "Switched") await unswitch(migrator, name);
    await markNode(store, name, { annotations: requesting(undefined) });
    await awaitNode(store, name, "handed back", isFlannels);
    const others = await readNodes(migrator);
    if (flanneld && !others.some(({ takeover }) => takeover))
      await update(store, DAEMON_SETS, flanneld.metadata, onEveryNode);
    await markNode(store, name, { labels: { [CONVERTED_LABEL]: undefined } });
    if (flanneld) await awaitFlanneld(list, name);
    const witness = others.find((other) => isMigrating(phaseOf(other)) && !isFlannels(other));
    if (witness) await check(migrator, [witness.name], `Look at flanneld on node ${name}`, name);
    say(
      `${name}: ${isFlannels(node) ? "flannel has it already" : "handed back"}${flanneld ? "" : "; start flanneld on it now, since no pod can start without"}`,
    );
  }
}

async function unswitch(migrator: Migrator, name: string): Promise<void> {
  await markNode(migrator.store, name, { annotations: requesting("flannel") });
  await awaitNode(migrator.store, name, "back on flannel's paths", (node) => needsFlannel(phaseOf(node)));
}

export async function finish(migrator: Migrator): Promise<void> {
  const { list, store, say } = migrator;
  // A node that flannel has not reached has no pods, and starts as podwire's once this is done.
  const members = async (): Promise<Node[]> => {
    const nodes = (await readNodes(migrator)).filter(({ flannel, takeover }) => flannel || takeover);
    const left = nodes.filter(isFlannels);
    if (left.length > 0)
      throw new Error(`flannel still has ${someOf(namesOf(left))}; convert every node first, with --all`);
    return nodes.filter((node) => isMigrating(phaseOf(node)));
  };
  const nodes = await members();
  if (nodes.length > 0) await mountHostFiles(migrator, withMounts, "with the host's records of flannel's pods");
  const overrun = (await readNodes(migrator)).filter(isOverrun);
  if (overrun.length > 0 && (await findFlanneld(list)))
    throw new Error(`${someOf(namesOf(overrun))}: ${describeFault(OVERRUN)}`);
  // Their annotations are about to go, and with them the last sign that flannel may have left something.
  await check(migrator, namesOf(overrun), "Nothing has been changed");
  await switchPaths(migrator, nodes);

  await members();
  const flanneld = await findFlanneld(list);
  // With no converted node, it may be a flannel that podwire has not recognised, and that carries every pod.
  if (flanneld && nodes.length > 0) await removeFlanneld(migrator, flanneld);
  for (const { name } of nodes) {
    await markNode(store, name, { annotations: requesting("finish") });
    await awaitNode(store, name, "rid of flannel", (node) => !isMigrating(phaseOf(node)));
    await check(migrator, [name], "Mend that, and run the same command again");
    say(`${name}: flannel is gone, and its traffic passes`);
  }
  for (const { metadata } of (await list(NODES, (object) => object)).items) {
    const keys = Object.keys(metadata.annotations ?? {}).filter((key) => key.startsWith(FLANNEL_PREFIX));
    const annotations = { ...Object.fromEntries(keys.map((key) => [key, undefined])), ...requesting(undefined) };
    await markNode(store, metadata.name, { annotations, labels: { [CONVERTED_LABEL]: undefined } });
  }
  await mountHostFiles(migrator, withoutMounts, "without the mounts of the migration");
  say("the migration is finished");
}

/** A pair moves once both its ends have switched, so each node moves its paths to those before it. */
async function switchPaths(migrator: Migrator, nodes: Node[]): Promise<void> {
  const { store, say } = migrator;
  const converted = nodes.filter((node) => phaseOf(node) === "Converted");
  await check(migrator, namesOf(converted), "No path of it has been moved");
  for (const { name } of converted) {
    await markNode(store, name, { annotations: requesting("switch") });
    await awaitNode(store, name, "on podwire's paths", (node) => !needsFlannel(phaseOf(node)));
    await check(migrator, [name], "It is back on flannel's paths").catch(async (error) => {
      await unswitch(migrator, name);
      throw error;
    });
    say(`${name}: switched to podwire's paths, and its traffic passes`);
  }
  for (const { name } of nodes) await awaitNode(store, name, "free of flannel's paths", isClear);
  await check(migrator, namesOf(nodes), "flannel is still there, so a node can be handed back");
}

async function removeFlanneld({ store, say }: Migrator, daemonSet: StoredObject): Promise<void> {
  const { namespace, name } = daemonSet.metadata;
  // The DaemonSet goes last, since it names the ConfigMap.
  for (const configMap of configMapsOf(daemonSet)) await remove(store, CONFIG_MAPS, { namespace, name: configMap });
  await remove(store, DAEMON_SETS, { namespace, name });
  say(
    `deleted DaemonSet ${namespace}/${name}; delete the rest of flannel's manifest, or its Helm release, when you like`,
  );
}
