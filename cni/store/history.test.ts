import { appendFileSync, readdirSync, readFileSync, renameSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { testScope } from "../../test/support/index.ts";
import { readAllocations } from "./allocations.ts";
import { HISTORY_LIMIT_BYTES } from "./history.ts";
import { AddressStore } from "./store.ts";

const KEY = "pw0123456789ab";
const details = {
  containerId: "c1",
  ifname: "eth0",
  pod: { namespace: "shop", name: "cart" },
  since: "2026-03-01T14:00:00.000Z",
};

function setUp() {
  const stateDir = testScope().tempDir();
  const liveness = { list: () => [], isDead: () => false, dismantle() {} };
  const store = new AddressStore({ name: "pods", stateDir }, liveness);
  const add = (address, more = {}) =>
    store.transaction((transaction) =>
      transaction.put({ key: KEY, addresses: [address], details: { ...details, ...more } }),
    );
  const visit = async (address, more?) => {
    await add(address, more);
    await store.release(KEY);
  };
  return {
    stateDir,
    store,
    add,
    visit,
    log: `${stateDir}/history/pods.jsonl`,
    read: () => readAllocations(stateDir, true),
  };
}

test("version 1 is written and read as it was released", async () => {
  const { visit, log, read } = setUp();
  vi.useFakeTimers({ now: Date.parse("2026-03-01T15:00:00Z"), toFake: ["Date"] });
  onTestFinished(() => void vi.useRealTimers());
  await visit("10.1.0.2", { netns: "/run/netns/x" });
  expect(readFileSync(log, "utf8")).toBe(
    '\n{"version":1,"key":"pw0123456789ab","addresses":["10.1.0.2"],"details":{"containerId":"c1","ifname":"eth0",' +
      '"pod":{"namespace":"shop","name":"cart"},"since":"2026-03-01T14:00:00.000Z"},"until":"2026-03-01T15:00:00.000Z"}',
  );
  expect(read().all).toMatchObject([{ network: "pods", key: KEY, details, until: "2026-03-01T15:00:00.000Z" }]);
});

test("pods that a reboot ended are known before the first call of the next boot, and after it", async () => {
  const { store, add, read, stateDir } = setUp();
  await add("10.1.0.2");
  renameSync(store.directory, `${dirname(store.directory)}/earlier-boot`);
  const ended = [{ addresses: ["10.1.0.2"], details, reboot: true, until: expect.any(String) }];
  expect(read().all).toMatchObject(ended);
  expect(readAllocations(stateDir, false).all).toEqual([]);
  await store.transaction(() => {});
  expect(readdirSync(dirname(store.directory))).not.toContain("earlier-boot");
  expect(read().all).toMatchObject(ended);
});

test("a line that is cut short, zeroed or newer is counted, and spoils no other", async () => {
  const { visit, log, read } = setUp();
  await visit("10.1.0.2");
  appendFileSync(log, `${readFileSync(log, "utf8").replace('"version":1', '"version":2')}\n\0\0\0\n{"version":1,"ke`);
  await visit("10.1.0.3");
  expect(read()).toMatchObject({ all: [{ addresses: ["10.1.0.2"] }, { addresses: ["10.1.0.3"] }], skipped: 3 });
});

test("it keeps two files of a bounded size, and forgets the oldest", async () => {
  const { visit, log, read } = setUp();
  const containerId = "c".repeat(HISTORY_LIMIT_BYTES / 4);
  for (let n = 1; n <= 10; n++) await visit(`10.1.0.${n}`, { containerId });
  expect(readdirSync(dirname(log)).sort()).toEqual(["pods.jsonl", "pods.jsonl.1"]);
  expect(statSync(`${log}.1`).size).toBeLessThanOrEqual(HISTORY_LIMIT_BYTES);
  expect(read().all.flatMap(({ addresses }) => addresses)).toEqual(["10.1.0.7", "10.1.0.8", "10.1.0.9", "10.1.0.10"]);
});

test("an address is freed even if the history cannot be written", async () => {
  const { visit, stateDir, store } = setUp();
  const complaint = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => complaint.mockRestore());
  writeFileSync(`${stateDir}/history`, "");
  await visit("10.1.0.2");
  expect(await store.transaction(({ entries }) => entries.allocations.size)).toBe(0);
  expect(complaint).toHaveBeenCalledWith(expect.stringContaining("could not write to its history"));
});
