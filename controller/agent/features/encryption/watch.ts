// Tells the operator how encryption does, in the node's problems and in metrics.

import { Gauge } from "prom-client";
import type { NodeProblem } from "../../../api/report.ts";
import type { Fault } from "../../../api/warning.ts";
import { type Monitor, monitorOf } from "../check.ts";
import type { AgentContext } from "../index.ts";
import { listPeers } from "./device.ts";
import { HANDSHAKES, type Handshake, handshakeProblems, judgeHandshakes } from "./handshakes.ts";

/** How long a key may wait for the controller. A new leader takes over in less. */
const PUBLISH_MS = 30_000;

const UNPUBLISHED: Fault = {
  problem: "its WireGuard key has not reached its blocks, so peers do not know it",
  remedy:
    "check that a controller of this release runs, that its CRDs are applied, and that it has not refused the key",
};

/** `unpublishedMs` says for how long the key that the node reports has been missing from its blocks. */
export function watchEncryption({ state, registry }: AgentContext, unpublishedMs: () => number): Monitor[] {
  let handshakes = new Map<string, Handshake>();
  const local = () => state()?.datapath.localNode.encryption;
  new Gauge({
    name: "podwire_wireguard_peers",
    help: "WireGuard peers, by the state of their handshake.",
    labelNames: ["handshake"],
    registers: [registry],
    collect() {
      for (const handshake of HANDSHAKES) this.set({ handshake }, 0);
      for (const { state: handshake } of handshakes.values()) this.inc({ handshake });
    },
  });

  function findSilent(): NodeProblem[] | undefined {
    const datapath = state()?.datapath;
    handshakes = judgeHandshakes(handshakes, local() ? listPeers() : [], Date.now());
    return datapath && (local() ? handshakeProblems(handshakes, datapath.peers) : []);
  }

  return [
    monitorOf("CannotEncrypt", () => state() && [local()?.fault ?? []].flat()),
    monitorOf("KeyNotPublished", () => state() && (unpublishedMs() > PUBLISH_MS ? [UNPUBLISHED] : [])),
    { reasons: ["NoHandshake"], find: findSilent },
  ];
}
