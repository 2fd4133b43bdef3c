// Pods outlive an upgrade, so every release must read what the first one wrote. Add samples; never change one.
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { podLinkName } from "@podwire/shared/contracts/marks";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { leasedCandidates } from "../addresses/candidates.ts";
import { choose } from "../addresses/choose.ts";
import { formatAlias, parseAlias } from "../wiring/alias.ts";
import { usageOf } from "./entries.ts";
import sample from "./format-v1.json" with { type: "json" };
import { shortName } from "./layout.ts";
import { AddressStore } from "./store.ts";

const KEY = "pwtc0op4rvtgma";
const ADDRESSES = ["10.244.1.2", "fd00:10:244:1::2"];
const RECORD = `${KEY}@${ADDRESSES}`;
const BOOT = readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim();

const plain = (value) => JSON.parse(JSON.stringify(value));
const textOf = (content) => (content === null ? "" : JSON.stringify(content));

function storeOf(files) {
  const stateDir = mkdtempSync(`${tmpdir()}/podwire-test-`);
  onTestFinished(() => rmSync(stateDir, { recursive: true }));
  const directory = `${stateDir}/v1/pods/${BOOT}`;
  mkdirSync(directory, { recursive: true });
  for (const [file, text] of files) writeFileSync(`${directory}/${file}`, text);
  return new AddressStore({ name: "pods", stateDir }, { list: () => [], isDead: () => false, dismantle() {} });
}

const SAMPLE = Object.entries(sample.files).map(([file, content]) => [file, textOf(content)]);

test("the names derived from an attachment and a network never change", () => {
  expect(podLinkName("pods", "4f1c9a", "eth0")).toBe(KEY);
  expect(podLinkName("pods", "4f1c9a", "net1")).toBe("pwh6qqf4gntlvf");
  expect(podLinkName("other", "f".repeat(64), "eth0")).toBe("pw90mgde1os7gr");
  expect(shortName("n".repeat(49))).toBe("nnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnn+deg1c6qa9ufv8");
});

test("a store of the first format reads whole, and is written the same way", async () => {
  const { version: _, ...details } = sample.files[RECORD];
  await storeOf(SAMPLE).transaction((transaction) => {
    expect(transaction.entries).toMatchObject({
      allocations: new Map([[KEY, ADDRESSES]]),
      freed: [{ at: 1767323045000, addresses: ["10.244.1.3", "fd00:10:244:1::3"] }],
      waiting: [{ at: 1767323046000, key: "pwi78b828ejjkk", pool: "edge" }],
    });
    expect(plain(transaction.detailsOf(KEY))).toEqual(details);
    expect(plain(transaction.readLeases())).toEqual(sample.files["leases.json"]);
  });
  const fresh = storeOf([]);
  await fresh.transaction((transaction) => transaction.put({ key: KEY, addresses: ADDRESSES, details }));
  expect(JSON.parse(readFileSync(`${fresh.directory}/${RECORD}`, "utf8"))).toEqual(sample.files[RECORD]);
  expect(formatAlias("pods", ADDRESSES, details)).toBe(sample.alias);
  const owner = { containerId: "4f1c9a", ifname: "eth0", pod: { namespace: "shop", name: "web-0" } };
  expect(parseAlias("pods", sample.alias)).toEqual({ addresses: ADDRESSES, details: owner });
});

test("only the latest 512 frees are remembered", async () => {
  const frees = Array.from({ length: 512 }, (_, i) => [`free-${i + 1}@fd00::${i + 1}`, ""]);
  const store = storeOf([...frees, [RECORD, ""]]);
  await store.release(KEY);
  expect(readdirSync(store.directory)).toHaveLength(512);
  expect(readdirSync(store.directory)).not.toContain(frees[0][0]);
});

test("damaged files and stray names never stop the store, nor free a recorded address", async () => {
  const edit = fc.tuple(fc.nat(400), fc.nat(3), fc.oneof(fc.string({ maxLength: 2 }), fc.stringMatching(/^\d$/)));
  const stray = fc.tuple(
    fc.constantFrom("free-", "wait-", "pw000000000000@", "@"),
    fc.stringMatching(/^[\w@,.:-]{0,20}$/),
  );
  const property = fc.asyncProperty(edit, fc.array(stray), async ([at, cut, put], names) => {
    const damaged = SAMPLE.map(([file, text]) => [file, text.slice(0, at) + put + text.slice(at + cut)]);
    const store = storeOf([...damaged, ...names.map((parts) => [parts.join(""), ""])]);
    await store.transaction((transaction) => {
      transaction.detailsOf(KEY);
      const leases = transaction.readLeases();
      const open = leases && { ...leases, pools: leases.pools.map((pool) => ({ ...pool, namespaces: undefined })) };
      const candidates = leasedCandidates(open, { addresses: [], staticAddresses: [], sticky: false });
      const { picks = [] } = choose(candidates, usageOf(transaction.entries), Date.now(), false);
      for (const { address } of picks) expect(ADDRESSES).not.toContain(address.toString());
    });
    await store.release(KEY);
    expect(readdirSync(store.directory)).not.toContain(RECORD);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});
