import { Prefix } from "@podwire/shared/ip";
import fc from "fast-check";
import { expect, test } from "vitest";
import { blockName, readBlock } from "../../../api/block.ts";
import { BlockIndex } from "../../../api/block-index.ts";
import { PHASES, type Phase, REQUESTS, standsBy } from "../../../api/takeover.ts";
import { isClusterMigrating, stepFrom } from "./decide.ts";

test("from any phase, and halfway through any step, a node gets to what is asked and stays there", () => {
  const begun = fc.constantFrom(undefined, "Converted", "HandedBack" as const);
  const request = fc.constantFrom(undefined, "flannel", "switch", "finish" as const);
  const reaches = fc.property(fc.constantFrom(...PHASES.slice(0, -1)), begun, request, (start, next, asked) => {
    let phase: Phase = start;
    for (let steps = 0, step = stepFrom(phase, next, asked); step; step = stepFrom(phase, undefined, asked)) {
      expect(++steps).toBeLessThan(4);
      phase = step;
    }
    expect(asked ? phase === REQUESTS[asked] : standsBy(phase)).toBe(true);
  });
  fc.assert(reaches, { seed: 1 });
});

test("nothing undoes the removal of flannel, even halfway", () => {
  expect(stepFrom("Finished", undefined, undefined)).toBeUndefined();
  expect(stepFrom("Switched", "Finished", undefined)).toBe("Finished");
});

test("a request that cannot be read starts no step, and stops none", () => {
  expect(stepFrom("Converted", undefined, "unreadable")).toBeUndefined();
  expect(stepFrom("Standby", "Converted", "unreadable")).toBe("Converted");
});

const flannel = (backend: string) => ({ backend, endpoints: [] });
const converted = { mode: "auto", takeover: "Converted", flannel: flannel("vxlan") };

test.each([
  ["every peer is migrating", [converted, { ...converted, takeover: "Standby" }], true],
  ["one peer says so, and another is podwire's", [converted, { mode: "auto" }], false],
  ["the peers have only annotations that flannel left", [{ flannel: flannel("vxlan") }], false],
  ["the peers only wait too", [{ mode: "auto", takeover: "Standby" }], false],
  ["the backend cannot be taken over", [{ ...converted, takeover: "Standby", flannel: flannel("wireguard") }], false],
])("a new node waits for flannel or not, where %s", (_, peers, waits) => {
  const blocks = peers.map((peer, n) => {
    const spec = { cidr: `10.244.${n}.0/24`, node: `node-${n}`, peer: { addresses: [], ...peer } };
    return readBlock({ metadata: { name: blockName(Prefix.parse(spec.cidr)) }, spec });
  });
  expect(isClusterMigrating(new BlockIndex(blocks), "new")).toBe(waits);
});
