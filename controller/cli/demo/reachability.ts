import { isIPv6 } from "node:net";
import { messageOf } from "@podwire/shared/system/text";
import { execa } from "execa";
import * as z from "zod/mini";
import { pause } from "../../store/waiting.ts";
import { askEcho, type Protocol } from "./echo.ts";
import { entering, pathOf } from "./network.ts";
import type { Pod } from "./pods.ts";

export const ECHO_PORT = 7;
const CONVERGENCE_TIMEOUT_MS = 20_000;
const ANSWER_MS = 1000;

const routes = z.tuple([z.object({ dev: z.string() })]);
const links = z.tuple([z.object({ linkinfo: z.object({ info_kind: z.string() }) })]);

export interface Probe {
  family: 4 | 6;
  protocol: Protocol;
  ok: boolean;
  /** One exchange, with its TCP handshake. */
  milliseconds?: number;
  error?: string;
}

export interface Reach {
  from: string;
  to: string;
  path: "local" | "direct" | "vxlan" | "none";
  probes: Probe[];
}

/** Probes every pod from every other, once the agents have had time to learn of each other. */
export async function measure(pods: Pod[], signal: AbortSignal): Promise<Reach[]> {
  const pairs = pods.flatMap((from) => pods.filter((to) => to !== from).map((to) => [from, to] as const));
  for (
    const deadline = performance.now() + CONVERGENCE_TIMEOUT_MS;
    performance.now() < deadline;
    await pause(100, signal)
  ) {
    signal.throwIfAborted();
    const trials = await Promise.all(pairs.map(([from, to]) => probeAll(from, to)));
    if (trials.flat().every(({ ok }) => ok)) break;
  }
  const reaches: Reach[] = [];
  for (const [from, to] of pairs) {
    signal.throwIfAborted();
    reaches.push({ from: from.name, to: to.name, path: await pathBetween(from, to), probes: await probeAll(from, to) });
  }
  return reaches;
}

async function probeAll(from: Pod, to: Pod): Promise<Probe[]> {
  const probes: Probe[] = [];
  for (const family of [4, 6] as const) {
    for (const protocol of ["tcp", "udp"] as const) probes.push(await probe(from, to, family, protocol));
  }
  return probes;
}

async function probe(from: Pod, to: Pod, family: 4 | 6, protocol: Protocol): Promise<Probe> {
  try {
    const [source, address] = [addressOf(from, family), addressOf(to, family)];
    const started = performance.now();
    const seen = await askEcho(pathOf(from.name), { protocol, address, port: ECHO_PORT, timeoutMs: ANSWER_MS });
    if (seen !== source) throw new Error(`${to.name} saw ${seen} in place of ${source}`);
    return { family, protocol, ok: true, milliseconds: Number((performance.now() - started).toFixed(2)) };
  } catch (error) {
    return { family, protocol, ok: false, error: messageOf(error) };
  }
}

function addressOf(pod: Pod, family: 4 | 6): string {
  const address = pod.addresses.find((address) => isIPv6(address) === (family === 6));
  if (!address) throw new Error(`${pod.name} has no IPv${family} address`);
  return address;
}

/** Asks the kernel of the sender's node, not its agent. */
async function pathBetween(from: Pod, to: Pod): Promise<Reach["path"]> {
  const ip = async (...args: string[]): Promise<unknown> =>
    JSON.parse(
      (await execa("nsenter", entering(from.node, "ip", "-json", "-details", ...args), { reject: false })).stdout ||
        "[]",
    );
  const [route] = routes.safeParse(await ip("route", "get", addressOf(to, 4))).data ?? [];
  if (!route) return "none";
  if (from.node === to.node) return "local";
  const [link] = links.parse(await ip("link", "show", route.dev));
  return link.linkinfo.info_kind === "vxlan" ? "vxlan" : "direct";
}
