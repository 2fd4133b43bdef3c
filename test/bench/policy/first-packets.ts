import { setTimeout as pause } from "node:timers/promises";
import { tap } from "../../lab/policy/packets.ts";
import type { Namespace } from "../../support/index.ts";
import { PORT } from "./workload.ts";

const TIMEOUT_MS = 60_000;

export type Tap = Awaited<ReturnType<typeof tap>>;

export const tapOf = (pod: Namespace & { veth: string; node: { namespace: Namespace } }) =>
  tap(pod, { namespace: pod.node.namespace, link: pod.veth });

/** Gives a function that sends first packets until they arrive, or until they no longer do. */
export function firstPackets(sender: Tap, from: string, receiver: Tap, to: string) {
  return async (arrives: boolean): Promise<void> => {
    for (const deadline = performance.now() + TIMEOUT_MS; performance.now() < deadline; ) {
      const number = sender.send({ from, to, protocol: "UDP", port: PORT });
      await pause(2);
      if (receiver.arrived().includes(number) === arrives) return;
    }
    throw new Error(`packets from ${from} to ${to} were never ${arrives ? "allowed" : "denied"}`);
  };
}
