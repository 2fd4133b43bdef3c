import { Address } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { hostPortsOf } from "./ports.ts";

function pod(n: number, since: string, ...hostIPs: (string | undefined)[]) {
  const ports = hostIPs.map((text) => {
    return {
      protocol: "tcp" as const,
      hostPort: 80,
      containerPort: 8080,
      hostIP: text ? Address.parse(text) : undefined,
    };
  });
  return {
    key: `pod-${n}`,
    addresses: [`10.0.0.${n}`, `fd00::${n}`].map((text) => Address.parse(text)),
    details: { since, ports },
  };
}

const summary = (...pods: ReturnType<typeof pod>[]) =>
  hostPortsOf(pods).map((port) => `${port.hostIP ?? "*"} ${port.pod}`);

test("a hostIP limits a port to its family, and an unspecified one to no address", () => {
  expect(summary(pod(2, "", undefined))).toEqual(["* 10.0.0.2", "* fd00::2"]);
  expect(summary(pod(2, "", "0.0.0.0", "2001:db8::1"))).toEqual(["* 10.0.0.2", "2001:db8::1 fd00::2"]);
});

test("of two pods with one port the newer has it, in whichever order they are listed", () => {
  const pods = [pod(2, "2026-01-02", "::"), pod(3, "2026-01-01", undefined)];
  for (const order of [pods, pods.toReversed()]) expect(summary(...order)).toEqual(["* 10.0.0.3", "* fd00::2"]);
});
