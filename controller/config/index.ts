// Settings, from flags, variables and a file. table.ts lists them all. It imports api and store.
import { DEFAULT_RANGE } from "../api/pool.ts";
import { type BlockSizes, blockSizes, blockSizesByValue } from "./block-size.ts";
import { type Given, readConfigFile } from "./file.ts";
import { defaultOf, flagOf, type Role, type SETTINGS, settingsOf, variableOf } from "./table.ts";
import { blaming, UsageError } from "./usage-error.ts";

type Table = typeof SETTINGS;
type KeyOf<R extends Role> = { [K in keyof Table]: R extends Table[K]["roles"][number] ? K : never }[keyof Table];
type Certain<R extends Role> = { required: true } | { default: string | Record<R, string> };
type Parsed<R extends Role> = {
  [K in KeyOf<R> as Table[K] extends Certain<R> ? K : never]: ReturnType<Table[K]["parse"]>;
} & {
  [K in KeyOf<R> as Table[K] extends Certain<R> ? never : K]?: ReturnType<Table[K]["parse"]>;
};

/** Durations are in milliseconds, and directories are absolute. */
export type ControllerSettings = Omit<Parsed<"controller">, "blockSize"> & { blockSize: BlockSizes };
export type AgentSettings = Parsed<"agent">;
export type CleanupSettings = Parsed<"cleanup">;

export interface Sources {
  /** By setting, and `config` for the file. */
  flags: Record<string, unknown>;
  env: Record<string, string | undefined>;
}

export function controllerSettings(sources: Sources): ControllerSettings {
  const { settings, origins } = resolve("controller", sources);
  // Only Kubernetes has ranges of its own.
  const clusterCidr = settings.clusterCidr ?? (settings.store === "kubernetes" ? undefined : [DEFAULT_RANGE[4]]);
  const blockSize = blaming(origins.get("blockSize"), () =>
    clusterCidr ? blockSizes(settings.blockSize, clusterCidr) : blockSizesByValue(settings.blockSize),
  );
  return { ...settings, clusterCidr, blockSize };
}

export function agentSettings(sources: Sources): AgentSettings {
  return resolve("agent", sources).settings;
}

export function cleanupSettings(sources: Sources): CleanupSettings {
  return resolve("cleanup", sources).settings;
}

export function clientSettings(sources: Sources): Parsed<"client"> {
  return resolve("client", sources).settings;
}

function resolve<R extends Role>(role: R, sources: Sources): { settings: Parsed<R>; origins: Map<string, string> } {
  const path = outsideFile("config", sources).findLast(({ text }) => text)?.text;
  const file = path ? readConfigFile(path) : undefined;
  const settings: Record<string, unknown> = {};
  const origins = new Map<string, string>();
  for (const [key, setting] of settingsOf(role)) {
    const fallback = defaultOf(setting, role);
    const layers = [
      ...(fallback === undefined ? [] : [{ text: fallback, source: `the default ${key}` }]),
      // Templates leave empty what they have no value for.
      ...[file?.get(key), ...outsideFile(key, sources)].filter((given): given is Given => Boolean(given?.text)),
    ];
    // A value that is overridden is checked too, or it would lie in wait for the day that the override goes.
    for (const { text, source } of layers) {
      settings[key] = blaming(source, () => setting.parse(text));
      origins.set(key, source);
    }
    if (setting.required && layers.length === 0) {
      throw new UsageError(`${key} is not set; give ${flagOf(key)}, ${variableOf(key)} or ${key} in the config file`);
    }
  }
  // Each field was made by the parser from which its type is derived.
  return { settings: settings as Parsed<R>, origins };
}

/** The variable, then the flag, which outranks it. */
function outsideFile(key: string, { flags, env }: Sources): Given[] {
  return [
    { text: env[variableOf(key)]?.trim() ?? "", source: variableOf(key) },
    { text: String(flags[key] ?? "").trim(), source: flagOf(key) },
  ];
}
