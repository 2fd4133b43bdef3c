import { recordedSettings } from "../../agent/recorded-settings.ts";
import { cleanupSettings, clientSettings, type Sources } from "../../config/index.ts";
import { variableOf } from "../../config/table.ts";
import type { StoreOptions } from "../../store/options.ts";

export type Flags = Sources["flags"] & { kubeconfig?: string; context?: string };

/** Which cluster to read, and how. */
export interface Access extends StoreOptions {
  store: string;
}

export interface ClientConfig {
  sources: Sources;
  access: Access;
  stateDir: string;
  /** The node whose agent has left its settings here. */
  node?: string;
}

/** On a node, the settings of its agent stand in for a config file. */
export function clientConfigOf(flags: Flags): ClientConfig {
  const { env } = process;
  const { stateDir } = cleanupSettings({ flags, env });
  const { apiServer, ...recorded } = recordedSettings(stateDir) ?? {};
  // A kubeconfig names its own server, which may be another cluster's.
  const isInPod = env.KUBERNETES_SERVICE_HOST && !env.KUBECONFIG && !flags.kubeconfig;
  const inherited = flags.config || env[variableOf("config")] ? {} : { ...recorded, ...(isInPod && { apiServer }) };
  const variables = Object.entries(inherited).map(([key, text]) => [variableOf(key), env[variableOf(key)] || text]);
  const sources = { flags, env: { ...env, ...Object.fromEntries(variables) } };
  const access = { ...clientSettings(sources), kubeconfig: flags.kubeconfig, context: flags.context, attended: true };
  return { sources, access, stateDir, node: recorded.nodeName };
}
