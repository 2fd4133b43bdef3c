import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { expect } from "vitest";
import { callPlugin, Namespace, PODWIRE, type Scope, testScope } from "../../support/index.ts";
import type { Call } from "../../support/plugin.ts";

export const V4 = "10.244.1.0/24";
export const V6 = "fd00:10:244:1::/64";

const BOOT = readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim();

export type Node = Awaited<ReturnType<typeof startNode>>;
export type More = Call & { config?: object };

/** The addresses of a result, without their lengths. */
export const addressesOf = (result): string[] => result.ips.map(({ address }) => address.split("/")[0]);

/** A host with one dual-stack network and no agent. `keys` change its config. */
export async function startNode(keys: object = {}, scope: Scope = testScope()) {
  const host = await Namespace.create(scope, "host");
  const stateDir = scope.tempDir();
  const store = `${stateDir}/v1/pods/${BOOT}`;
  const config = { cniVersion: "1.1.0", name: "pods", type: "podwire", subnets: [V4, V6], stateDir, ...keys };

  const newPod = () => Namespace.create(scope, "pod", { bare: true });
  const call = (verb: string, pod?: Namespace, more: More = {}) =>
    callPlugin(host, verb, { ...config, ...more.config }, { pod, ...more });

  /** A call that must succeed in silence. */
  async function must(verb: string, pod?: Namespace, more?: More) {
    const { exitCode, output, stdout, stderr } = await call(verb, pod, more);
    expect({ exitCode, stderr }, stdout).toEqual({ exitCode: 0, stderr: "" });
    if (verb !== "ADD") expect(stdout).toBe("");
    return output;
  }

  /** A call that must fail, and its error object. */
  const refused = async (verb: string, pod?: Namespace, more?: More) => errorOf(await call(verb, pod, more));

  async function addPod(more?: More) {
    const pod = await newPod();
    const result = await must("ADD", pod, more);
    return Object.assign(pod, { result, addresses: addressesOf(result), link: result.interfaces?.at(-2)?.name });
  }

  const files = (): string[] => (existsSync(store) ? readdirSync(store).sort() : []);
  const allocations = () => files().filter((file) => file.startsWith("pw"));

  /** All that podwire holds on the host. */
  async function holdings() {
    const [links, v4, v6] = await Promise.all(
      ["link", "-4 route show proto 112", "-6 route show proto 112"].map((line) => host.ipJson(line)),
    );
    return {
      links: links.map(({ ifname }) => ifname).filter((name) => name.startsWith("pw")),
      routes: [...v4, ...v6].map(({ dst }) => dst),
      allocations: allocations(),
    };
  }

  /** Tells the plugin its blocks, as the agent does. */
  function lease(leases: object): void {
    mkdirSync(store, { recursive: true });
    writeFileSync(`${store}/leases.json`, JSON.stringify({ version: 1, cooldownMs: 60_000, ...leases }));
  }

  /** A call under strace, which watches the plugin's main thread or interferes with it. */
  async function traced(verb: string, pod: Namespace, flags: string[], more: object = {}) {
    const path = `${stateDir}/trace`;
    const outcome = await host.attempt(["strace", "-o", path, ...flags, PODWIRE], {
      input: JSON.stringify({ ...config, ...more }),
      env: { CNI_COMMAND: verb, CNI_CONTAINERID: pod.name, CNI_NETNS: pod.path, CNI_IFNAME: "eth0" },
    });
    return { ...outcome, trace: readFileSync(path, "utf8").trim().split("\n") };
  }

  const calls = { call, must, refused, traced };
  return { scope, host, stateDir, store, config, newPod, addPod, files, allocations, holdings, lease, ...calls };
}

export const NOTHING = { links: [], routes: [], allocations: [] };

/** Checks that a call ended with the specification's error object and nothing else. */
export function errorOf({ exitCode, stdout, stderr }) {
  expect({ exitCode, stderr }, stdout).toEqual({ exitCode: 1, stderr: "" });
  const error = JSON.parse(stdout);
  const text = expect.stringMatching(/\S/);
  expect(error).toEqual({ cniVersion: text, code: expect.any(Number), msg: text, details: text });
  return error;
}
