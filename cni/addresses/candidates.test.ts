import { leasesSchema } from "@podwire/shared/contracts/leases";
import { Address, Prefix } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { byFamily, fixedCandidates, leasedCandidates } from "./candidates.ts";
import { choose } from "./choose.ts";

const leases = leasesSchema().parse({
  version: 1,
  cooldownMs: 0,
  pools: [
    { name: "team", families: [4], canGrow: [], blocks: ["10.1.0.0/24"], namespaces: ["team"] },
    { name: "default", families: [4, 6], canGrow: [], blocks: ["10.2.0.0/24", "fd00::/64"] },
    { name: "edge", families: [4], canGrow: [], blocks: ["10.3.0.0/24"] },
  ],
  claims: [{ pod: "shop/db", pool: "default", families: [4, 6], block: "10.2.9.9/32" }],
  closed: [["old", "is draining"]],
  defaults: [["cdn", "edge"]],
  namespaces: ["team", "shop", "cdn"],
});

function request(pod, more = {}) {
  const [namespace, name] = pod.split("/");
  return { pod: { namespace, name }, addresses: [], staticAddresses: [], sticky: false, ...more };
}

function outcome(candidates) {
  const { picks, awaited } = choose(candidates, { taken: new Set(), freedAt: new Map() }, 0, true);
  return (
    picks?.map(({ address }) => address).join() ?? `${awaited ? "waits" : "fails"}: ${candidates.shortage.message}`
  );
}

const fixed = { staticAddresses: [Address.parse("10.2.9.9")] };

test.each([
  ["team/a", {}, /^10.1.0.2$/],
  ["shop/a", {}, /^10.2.0.2,fd00::2$/],
  ["cdn/a", {}, /^10.3.0.2$/],
  ["cdn/a", { pool: "default" }, /^10.2.0.2,fd00::2$/],
  ["shop/db", fixed, /^10.2.9.9,fd00::2$/],
  ["shop/other", fixed, /^waits: .*static address 10.2.9.9/],
  ["shop/db", { sticky: true }, /^waits: .*sticky address/],
  ["unseen/a", {}, /^waits: .*namespace unseen/],
])("pod %s that asks for %j", (pod, more, expected) => {
  expect(outcome(leasedCandidates(leases, request(pod, more)))).toMatch(expected);
});

test.each([
  ["team", "does not select namespace shop"],
  ["old", "is draining"],
  ["typo", "does not exist"],
])("a pod that names pool %s hears that it %s", (pool, reason) => {
  expect(() => leasedCandidates(leases, request("shop/a", { pool }))).toThrow(`pool "${pool}" ${reason}`);
});

test("a pod waits for the agent's first leases, and fails at once where no pool serves it", () => {
  expect(outcome(leasedCandidates(undefined, request("shop/a")))).toMatch(/^waits: the agent/);
  expect(outcome(leasedCandidates({ ...leases, pools: [] }, request("shop/a")))).toMatch(/^fails: no pool/);
});

test("fixed subnets give an address of each family, in the order that they are listed", () => {
  const groups = byFamily(["fd00::/64", "10.0.0.0/24", "10.0.1.0/24"].map((text) => Prefix.parse(text)));
  expect(outcome(fixedCandidates(groups, request("shop/a")))).toBe("fd00::2,10.0.0.2");
});
