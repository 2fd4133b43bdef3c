import { dirname } from "node:path";
import { fileURLToPath } from "node:url";
import type { Namespace } from "./namespace.ts";

/** The built executable. */
export const PODWIRE = fileURLToPath(new URL("../../dist/podwire", import.meta.url));

export interface Call {
  /** Sets CNI_NETNS, and the default container id. */
  pod?: Namespace;
  containerId?: string;
  ifname?: string;
  /** Overrides any variable; undefined unsets it. */
  env?: Record<string, string | undefined>;
  executable?: string;
}

/** Calls a plugin on `host` as a runtime does. Text or bytes go to it as they are, and any other config as JSON. */
export async function callPlugin(host: Namespace, verb: string, config: unknown, call: Call = {}) {
  const { pod, containerId = pod?.name, ifname = "eth0", executable = PODWIRE } = call;
  const outcome = await host.attempt([executable], {
    input: typeof config === "string" || config instanceof Uint8Array ? config : JSON.stringify(config),
    env: {
      CNI_COMMAND: verb,
      CNI_CONTAINERID: containerId,
      CNI_NETNS: pod?.path,
      CNI_IFNAME: ifname,
      CNI_PATH: dirname(executable),
      ...call.env,
    },
  });
  return { ...outcome, output: outcome.stdout === "" ? undefined : JSON.parse(outcome.stdout) };
}
