// What leader election must do on every backend.
import { describe, expect, test } from "vitest";
import { lead } from "../../controller/runtime/election.ts";
import { LEASES } from "../../controller/runtime/lease.ts";
import { createLog } from "../../controller/runtime/log.ts";
import { untilStopped } from "../../controller/runtime/stop-signal.ts";
import { type Store, StoreError } from "../../controller/store/index.ts";
import { eventually, testScope } from "../support/index.ts";

const log = createLog("silent");
const SLOW_TO_EXPIRE = { leaseSeconds: 300, standDownMs: 200_000, retryMs: 30 };
const QUICK_TO_EXPIRE = { leaseSeconds: 3, standDownMs: 1500, retryMs: 30 };

export function electionContract(open: () => Promise<Store>) {
  /** A candidate whose way to the store can be cut. */
  async function candidate(identity: string, timing = SLOW_TO_EXPIRE) {
    const real = await open();
    const stopping = new AbortController();
    const self = { leading: false, terms: 0, reads: 0, cut: false, stop };
    const get = (kind, ref) => {
      self.reads++;
      return self.cut ? Promise.reject(new StoreError("unavailable", "cut off")) : real.get(kind, ref);
    };
    const work = async (signal) => {
      self.leading = true;
      self.terms++;
      await untilStopped(signal);
      self.leading = false;
    };
    const running = lead({ ...real, get }, identity, log, stopping.signal, work, timing);
    async function stop() {
      stopping.abort();
      await running;
    }
    testScope().defer(() => stop().then(real.close));
    return self;
  }

  async function writeLease(spec) {
    const store = await open();
    const metadata = { name: "podwire-controller", namespace: store.namespace };
    await eventually(async () => {
      const old = await store.get(LEASES, metadata);
      await (old ? store.replace(LEASES, { ...old, spec }) : store.create(LEASES, { metadata, spec }));
    });
    store.close();
  }

  describe("election", () => {
    test("one of two leads, and hands over at once when it stops", async () => {
      const both = await Promise.all([candidate("a"), candidate("b")]);
      await eventually(() => both.every(({ reads }) => reads > 5));
      expect(both.map(({ terms }) => terms).sort()).toEqual([0, 1]);
      const [leader, standby] = both[0].leading ? both : both.toReversed();
      await leader.stop();
      await eventually(() => standby.leading);
    });

    test("a leader that is cut off stands down before another takes over, and later leads again", async () => {
      const a = await candidate("a", QUICK_TO_EXPIRE);
      await eventually(() => a.leading);
      const b = await candidate("b", QUICK_TO_EXPIRE);
      a.cut = true;
      await eventually(() => b.leading);
      expect(a.leading).toBe(false);
      a.cut = false;
      await b.stop();
      await eventually(() => a.leading && a.terms === 2);
    });

    test("a restarted process takes its own Lease back at once", async () => {
      await writeLease({ holderIdentity: "a", leaseDurationSeconds: 300 });
      const a = await candidate("a");
      await eventually(() => a.leading);
    });

    test("a leader whose Lease is taken stops, and the holder's clock counts for nothing", async () => {
      const a = await candidate("a");
      await eventually(() => a.leading);
      await writeLease({ holderIdentity: "b", leaseDurationSeconds: 300, renewTime: "2001-01-01T00:00:00.000000Z" });
      await eventually(() => !a.leading);
      const { reads } = a;
      await eventually(() => a.reads > reads + 5);
      expect(a.terms).toBe(1);
      await writeLease({ holderIdentity: "b", leaseDurationSeconds: 1, renewTime: "2999-01-01T00:00:00.000000Z" });
      await eventually(() => a.leading);
    });

    test("work that fails ends the campaign and frees the Lease", async () => {
      const store = await open();
      testScope().defer(store.close);
      const work = () => Promise.reject(new Error("broken"));
      await expect(lead(store, "a", log, testScope().signal(), work, SLOW_TO_EXPIRE)).rejects.toThrow("broken");
      const b = await candidate("b");
      await eventually(() => b.leading);
    });
  });
}
