import { podLinkName } from "@podwire/shared/contracts/marks";
import fc from "fast-check";
import { expect, test } from "vitest";
import { allocationFile, freedFile, parseEntries, unflushedFile, usageOf, waitingFile } from "./entries.ts";

test("every kind of file name reads back as it was written", () => {
  const addresses = fc.tuple(fc.ipV4(), fc.ipV6());
  const property = fc.property(fc.string(), addresses, fc.nat(), fc.domain(), (id, held, at, pool) => {
    const key = podLinkName("pods", id, "eth0");
    const files = [allocationFile(key, held), freedFile(at, held), waitingFile(at, key, pool), unflushedFile(at, held)];
    expect(parseEntries([...files, "leases.json", "leases.json.tmp", "notes@home"])).toEqual({
      allocations: new Map([[key, held]]),
      freed: [{ file: files[1], at, addresses: held }],
      unflushed: [{ file: files[3], addresses: held }],
      waiting: [{ file: files[2], at, key, pool }],
    });
  });
  fc.assert(property, { seed: 1 });
});

test("an address that was freed twice counts from the later time", () => {
  const { freedAt } = usageOf(parseEntries(["free-9@10.0.0.2", "free-3@10.0.0.2,fd00::2"]));
  expect(Object.fromEntries(freedAt)).toEqual({ "10.0.0.2": 9, "fd00::2": 3 });
});
