import { once } from "node:events";
import { readFileSync } from "node:fs";
import { get } from "node:http";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { connectTcp } from "../../controller/cli/demo/sockets.ts";
import { eventually } from "./eventually.ts";
import { Namespace } from "./namespace.ts";
import { callPlugin, PODWIRE } from "./plugin.ts";
import type { Daemon, RunOptions } from "./process.ts";
import type { Scope } from "./scope.ts";

export interface PodOptions {
  namespace?: string;
  uid?: string;
  annotations?: Record<string, string>;
  /** Such as `portMappings` and `bandwidth`. */
  runtimeConfig?: object;
  /** In place of the installed plugin. */
  executable?: string;
}

export type AgentHost = ReturnType<typeof agentHost>;
export type AgentPod = Awaited<ReturnType<AgentHost["addPod"]>>;

/** Asks an HTTP server on a namespace's loopback. */
export async function httpGet(namespace: Namespace, port: number, path: string) {
  const request = get({ path, createConnection: () => connectTcp(namespace.path, "127.0.0.1", port) });
  const [response] = await once(request, "response", { signal: AbortSignal.timeout(10_000) });
  return { status: response.statusCode as number, body: await text(response) };
}

/** A host on which a test runs the agent, and plays the runtime with the plugin and config that the agent installs. */
export function agentHost(
  scope: Scope,
  host: { name: string; namespace: Namespace; addresses: string[] },
  flags: string[] = [],
  env?: RunOptions["env"],
) {
  const { name, namespace } = host;
  const dir = scope.tempDir();
  const [binDir, confDir, stateDir] = ["bin", "net.d", "state"].map((part) => join(dir, part));
  const dirFlags = [`--cni-bin-dir=${binDir}`, `--cni-conf-dir=${confDir}`, `--state-dir=${stateDir}`];
  const conflist = join(confDir, "10-podwire.conflist");
  const ask = (path: string) => httpGet(namespace, 9277, path);
  let agent: Daemon;
  let agentExecutable = PODWIRE;

  function launchAgent(...more: string[]): Daemon {
    const command = [agentExecutable, "agent", `--node-name=${name}`, ...dirFlags, ...flags, ...more];
    agent = namespace.start(command, { env });
    return agent;
  }

  async function ready(): Promise<void> {
    await eventually(async () => (await ask("/readyz")).status === 200, 60_000).catch((cause) => {
      throw new Error(`the agent of ${name} did not become ready:\n${agent.log()}`, { cause });
    });
  }

  function call(verb: string, pod: Namespace, podName: string, options: PodOptions = {}) {
    const { plugins, ...network } = JSON.parse(readFileSync(conflist, "utf8"));
    const runtimeConfig = { "io.kubernetes.cri.pod-annotations": options.annotations, ...options.runtimeConfig };
    const uid = options.uid ? `;K8S_POD_UID=${options.uid}` : "";
    const CNI_ARGS = `IgnoreUnknown=1;K8S_POD_NAMESPACE=${options.namespace ?? "default"};K8S_POD_NAME=${podName}${uid}`;
    const config = { ...plugins[0], ...network, runtimeConfig };
    const { executable = join(binDir, "podwire") } = options;
    return callPlugin(namespace, verb, config, { pod, env: { CNI_ARGS }, executable });
  }

  return {
    ...host,
    binDir,
    confDir,
    stateDir,
    dirFlags,
    conflist,
    /** The agent that was started last. */
    agent: () => agent,
    /** Agents that start from now on run this executable. */
    useExecutable(path: string): void {
      agentExecutable = path;
    },
    launchAgent,
    ready,
    async startAgent(...more: string[]): Promise<Daemon> {
      launchAgent(...more);
      await ready();
      return agent;
    },
    ask,
    /** A line of /metrics, such as 'podwire_node_peers{path="direct"}'. Undefined if there is none. */
    async metric(series: string): Promise<number | undefined> {
      const line = (await ask("/metrics")).body.split("\n").find((text) => text.startsWith(`${series} `));
      return line === undefined ? undefined : Number(line.slice(series.length));
    },
    call,
    /** The pod is its namespace. It rejects with the plugin's error. */
    async addPod(podName: string, options: PodOptions = {}) {
      const pod = await Namespace.create(scope, podName);
      const { exitCode, output, stdout, stderr } = await call("ADD", pod, podName, options);
      if (exitCode !== 0) throw new Error(`ADD of ${podName} on ${name} failed: ${stdout}${stderr}`);
      return Object.assign(pod, {
        addresses: output.ips.map(({ address }) => address.replace(/\/.*/, "")) as string[],
        veth: output.interfaces[0].name as string,
        /** What ADD printed. */
        result: output,
        del: () => call("DEL", pod, podName, options),
      });
    },
  };
}
