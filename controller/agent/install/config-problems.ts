// What is wrong in the CNI config directory, for the agent's Events and for `doctor`. Others' files are never touched.
import { lstatSync, readdirSync } from "node:fs";
import { basename, join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { unless } from "@podwire/shared/system/libc";
import { pluginField } from "./config-files.ts";
import {
  CONFLIST,
  type Conflist,
  DAMAGED_CONFLIST,
  isPodwire,
  type OtherConfig,
  precedingConfigs,
  readConflist,
  typeOf,
} from "./conflist.ts";

export interface ConfigProblem {
  /** The reason of its Event. */
  reason: string;
  problem: string;
  remedy: string;
}

const MULTUS_TYPES = ["multus", "multus-shim"];

/**
 * The remedy for another CNI's config. The order matters: a runtime stops a pod with the config that it has, and the
 * old pods still hold addresses.
 */
const REPLACE_NETWORK =
  "to replace that network: drain the node, keep that network's DaemonSet off it, move the file out of the directory, and reboot";

/** The configs that come before podwire's, and lead elsewhere or to an outdated copy of it. */
export function conflictingConfigs(confDir: string): ConfigProblem[] {
  const own = readConflist(confDir)?.conflist;
  const configs = precedingConfigs(confDir);
  const copies = configs.filter(({ json }) => pluginsOf(json).some(servesPods)).map(({ name }) => name);
  return configs.flatMap((config) => {
    const conflict = conflictOf(config, own, [CONFLIST, ...copies]);
    if (!conflict) return [];
    return { ...conflict, problem: `${join(confDir, config.name)} sorts before ${CONFLIST}${conflict.problem}` };
  });
}

/** What the agent cannot mend in podwire's own file. */
export function conflistProblems(confDir: string, binDir: string): ConfigProblem[] {
  const path = join(confDir, CONFLIST);
  const installed = unless(["ENOENT"], () => readdirSync(binDir)) ?? [];
  const chained = readConflist(confDir)?.conflist?.plugins.filter((plugin) => !isPodwire(plugin)) ?? [];
  const missing = chained.flatMap((plugin) => typeOf(plugin) ?? []).filter((type) => !installed.includes(type));
  const problems: ConfigProblem[] = [];
  if (missing.length > 0) {
    problems.push({
      reason: "ChainedPluginMissing",
      problem: `${path} chains ${missing.join(", ")}, which is not in ${binDir}: unless the runtime finds it elsewhere, no pod can start`,
      remedy: "check the pod that installs that plugin; only if it was uninstalled for good, take its entry out",
    });
  }
  const damaged = join(confDir, DAMAGED_CONFLIST);
  if (lstatSync(damaged, { throwIfNoEntry: false })) {
    problems.push({
      reason: "NetworkConfigDamaged",
      problem: `${path} could not be read, so the agent replaced it and kept it as ${damaged}`,
      remedy: "check that the new file has every chained plugin that you need, then delete the old one",
    });
  }
  return problems;
}

/**
 * How a config that sorts first conflicts with podwire's, if it does. Its `problem` goes on from "X sorts before
 * podwire's". `leadToPodwire` names the files that have its entry.
 */
function conflictOf(
  { json, damage }: OtherConfig,
  own: Conflist | undefined,
  leadToPodwire: string[],
): ConfigProblem | undefined {
  const reason = "OtherNetworkConfig";
  if (!json) return { reason, problem: `, and ${damage}`, remedy: "find what writes it, and have it write it again" };

  const plugins = pluginsOf(json);
  const multus = plugins.find((plugin) => MULTUS_TYPES.includes(typeOf(plugin) ?? ""));
  const clusterNetwork = pluginField(multus, "clusterNetwork");
  const [delegate] = listOf(pluginField(multus, "delegates"));
  const toOther = (target: string): ConfigProblem => ({
    reason,
    problem: `, and Multus delegates to ${target}, not to podwire`,
    remedy: `keep this file; once that network's own file is gone, restart Multus's pod or set its clusterNetwork to the path of ${CONFLIST}`,
  });
  if (typeof clusterNetwork === "string" && clusterNetwork !== "") {
    // A directory, or the name of a NetworkAttachmentDefinition, may well lead to podwire.
    const isFile = /\/.*\.(conf|conflist|json)$/.test(clusterNetwork);
    const isOther = isFile && !leadToPodwire.includes(basename(clusterNetwork));
    return isOther ? toOther(clusterNetwork) : undefined;
  }

  // Multus's thin plugin, and a mesh that keeps a file of its own, work from a copy of podwire's entry.
  const copy = (multus ? pluginsOf(delegate) : plugins).find(servesPods);
  if (copy) {
    if (!own || isDeepStrictEqual(copy, own.plugins.find(isPodwire))) return undefined;
    const remedy = "restart the pod that writes that file, such as Multus's, so that it copies podwire's again";
    return { reason: "NetworkConfigOutdated", problem: ", and its copy of podwire's entry differs", remedy };
  }
  if (multus) return delegate === undefined ? undefined : toOther(`network ${pluginField(delegate, "name")}`);
  return { reason, problem: ", so the runtime gives new pods to that network", remedy: REPLACE_NETWORK };
}

/** Whether a plugin entry is podwire's for the default network. One with `subnets` or `network` makes another. */
const servesPods = (plugin: unknown): boolean =>
  isPodwire(plugin) && !pluginField(plugin, "subnets") && !pluginField(plugin, "network");

const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

/** A config is a list of plugins, or one plugin. */
export function pluginsOf(config: unknown): unknown[] {
  const plugins = pluginField(config, "plugins");
  return Array.isArray(plugins) ? plugins : [config];
}
