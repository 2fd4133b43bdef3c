// Calls plugins as a runtime does, and times each from its start to its exit.
import { Namespace } from "../../support/namespace.ts";
import type { RunOptions } from "../../support/process.ts";

export interface Conflist {
  cniVersion: string;
  name: string;
  plugins: ({ type: string } & Record<string, unknown>)[];
}

/** A network on a host, and the folder of its plugins. */
export interface Site {
  host: Namespace;
  conflist: Conflist;
  binDir: string;
}

export interface Timing {
  ms: number;
  /** In milliseconds since 1970. */
  endedAt: number;
}

// A shell holds the clock, because Node takes milliseconds to start a process, which would draw every ratio towards 1.
const STOPWATCH = 'start=$EPOCHREALTIME; "$0" || exit; echo; echo "$start $EPOCHREALTIME"';

export async function timeProgram(host: Namespace, executable: string, options: RunOptions = {}) {
  const env = { ...options.env, LC_ALL: "C" };
  const lines = (await host.run(["bash", "-c", STOPWATCH, executable], { ...options, env })).split("\n");
  const [start, endedAt] = (lines.pop() ?? "").split(" ").map((seconds) => Number(seconds) * 1000);
  return { ms: endedAt - start, endedAt, output: lines.join("").trim() };
}

/** What one plugin of a site reads for a call. */
export function callOf({ conflist, binDir }: Site, verb: string, pod: Namespace, keys: object): RunOptions {
  return {
    input: JSON.stringify({ cniVersion: conflist.cniVersion, name: conflist.name, ...keys }),
    env: {
      CNI_COMMAND: verb,
      CNI_CONTAINERID: pod.name,
      CNI_NETNS: pod.path,
      CNI_IFNAME: "eth0",
      CNI_PATH: binDir,
      CNI_ARGS: `IgnoreUnknown=1;K8S_POD_NAMESPACE=default;K8S_POD_NAME=${pod.name}`,
    },
  };
}

/** Runs ADD through the chain, and gives the DEL that undoes it. */
export async function add(site: Site, pod: Namespace, runtimeConfig?: object) {
  let prevResult: object | undefined;
  async function through(verb: string, plugins: Conflist["plugins"]): Promise<Timing> {
    const total = { ms: 0, endedAt: 0 };
    for (const plugin of plugins) {
      const call = callOf(site, verb, pod, { ...plugin, runtimeConfig, prevResult });
      const { ms, endedAt, output } = await timeProgram(site.host, `${site.binDir}/${plugin.type}`, call);
      if (verb === "ADD") prevResult = JSON.parse(output);
      Object.assign(total, { ms: total.ms + ms, endedAt });
    }
    return total;
  }
  const { plugins } = site.conflist;
  return { ...(await through("ADD", plugins)), del: () => through("DEL", plugins.toReversed()) };
}

export const newPod = ({ host }: Site): Promise<Namespace> => Namespace.create(host.scope, "pod", { bare: true });
