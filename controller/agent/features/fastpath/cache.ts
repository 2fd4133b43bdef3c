// The flow cache in the kernel: its maps and programs.
import { closeSync } from "node:fs";
import type { Family } from "@podwire/shared/ip";
import { createMap, loadClassifier, MAP_TYPE, type Program, readPerCpu } from "@podwire/shared/system/bpf";
import { hasCode } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import type { Fault } from "../../../api/warning.ts";
import { assemble, type Code } from "./program/assembler.ts";
import { type Exit, egressProgram } from "./program/egress.ts";
import { ingressProgram } from "./program/ingress.ts";
import { layoutOf, scratch } from "./program/layout.ts";

/** For each family. A connection takes two, for half a second after its last packet. */
export const MAX_FLOWS = 16_384;

export interface Cache {
  programs: Record<"ingress" | Exit, Program>;
  count(counter: "hits" | "misses"): number;
}

/** Loads a new, empty cache. It serves nothing until filters run its programs. */
export function loadCache(): Cache {
  using undo = new DisposableStack();
  function flowsOf(family: Family): number {
    const { key, whole } = layoutOf(family).entry;
    const sizes = { keyBytes: key.whole.bytes, valueBytes: whole.bytes, entries: MAX_FLOWS };
    return undo.adopt(createMap({ name: `podwire_flows${family}`, type: MAP_TYPE.LRU_HASH, ...sizes }), closeSync);
  }
  const load = (name: string, code: Code): Program =>
    undo.adopt(loadClassifier(name, assemble(code)), ({ fd }) => closeSync(fd));
  const valueBytes = scratch.whole.bytes;
  const scratchMap = { name: "podwire_scratch", type: MAP_TYPE.PERCPU_ARRAY, keyBytes: 4, valueBytes, entries: 1 };
  const maps = { flows: { 4: flowsOf(4), 6: flowsOf(6) }, scratch: undo.adopt(createMap(scratchMap), closeSync) };
  const programs = {
    ingress: load("podwire_ingress", ingressProgram(maps)),
    link: load("podwire_egress", egressProgram(maps, "link")),
    pod: load("podwire_to_pod", egressProgram(maps, "pod")),
    tunnel: load("podwire_tunnel", egressProgram(maps, "tunnel")),
  };
  undo.move();
  const count: Cache["count"] = (counter) =>
    readPerCpu(maps.scratch, valueBytes).reduce(
      (sum, own) => sum + Number(own.readBigUInt64LE(scratch[counter].offset)),
      0,
    );
  return { programs, count };
}

export function whyNotLoaded(error: unknown, kernel: string): Fault {
  const remedy = hasCode(error, "EPERM", "EACCES")
    ? "give the agent the capabilities BPF and PERFMON, as manifests/fast-path does, and before Linux 5.11 a memlock limit of 16 MiB"
    : "use Linux 5.10 or later, with CONFIG_BPF_SYSCALL";
  return {
    problem: `Linux ${kernel} does not load the fast path, so packets go the usual way: ${messageOf(error)}`,
    remedy: `${remedy}; or set fastPath to false`,
  };
}
