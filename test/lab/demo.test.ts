import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { attempt, eventually, PODWIRE, run, start, testScope } from "../support/index.ts";

/** An ordinary user with no capabilities, which works whether or not the tests themselves run as root. */
const AS_USER = ["unshare", "--user", "--map-user=1000", "--map-group=1000"];

function processesIn(namespace) {
  return readdirSync("/proc").filter((pid) => {
    try {
      return (
        readlinkSync(`/proc/${pid}/ns/pid`) === namespace && !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"))
      );
    } catch {
      return false; // It is no process, or it has just ended.
    }
  });
}

async function kept() {
  const scope = testScope();
  const TMPDIR = scope.tempDir();
  const demo = start(scope, [PODWIRE, "demo", "--keep"], { env: { TMPDIR } });
  await eventually(() => expect(demo.log()).toContain("The store is"), 90_000);
  const [enter, pid] = /nsenter --target (\d+) .*/.exec(demo.log());
  return { demo, TMPDIR, enter, namespace: readlinkSync(`/proc/${pid}/ns/pid`) };
}

test("without root, pods reach each other on every kind of path, and nothing is left", async () => {
  const TMPDIR = testScope().tempDir();
  const env = { TMPDIR, PODWIRE_MODE: "direct" };
  const { ok, nodes, reachability } = JSON.parse(
    await run([...AS_USER, PODWIRE, "demo", "-o", "json"], { env, timeoutMs: 110_000 }),
  );
  expect(ok).toBe(true);
  expect(new Set(nodes.flatMap(({ blocks }) => blocks)).size).toBe(6);
  expect(reachability.flatMap(({ probes }) => probes).filter(({ ok }) => ok)).toHaveLength(48);
  expect(reachability.filter(({ from }) => from === "pod-a1").map(({ path }) => path)).toEqual([
    "local",
    "direct",
    "vxlan",
  ]);
  expect(readdirSync(TMPDIR)).toEqual([]);
});

test("a kept demo can be explored as it says, and ends cleanly when told to", async () => {
  const { demo, TMPDIR, enter, namespace } = await kept();
  const [ping] = /ip netns exec \S+ ping .*/.exec(demo.log());
  expect(await run(["sh", "-c", enter], { input: ping })).toContain("3 received");
  expect(await demo.stop()).toBe(0);
  expect(processesIn(namespace)).toEqual([]);
  expect(readdirSync(TMPDIR)).toEqual([]);
});

test("a demo that is killed leaves no process", async () => {
  const { demo, namespace } = await kept();
  expect(processesIn(namespace).length).toBeGreaterThan(4);
  await demo.stop("SIGKILL");
  await eventually(() => expect(processesIn(namespace)).toEqual([]));
});

test("it names the tools that are missing", async () => {
  const { exitCode, stderr } = await attempt([PODWIRE, "demo"], { env: { PATH: testScope().tempDir() } });
  expect(exitCode).toBe(1);
  expect(stderr).toMatch(/^podwire: cannot find .*unshare.*apt-get install .*util-linux$/);
});

test("it says so where it may not make namespaces", async () => {
  // The limit belongs to the new user namespace alone.
  const script = 'echo 0 >/proc/sys/user/max_net_namespaces && exec "$0" demo';
  const { exitCode, stderr } = await attempt(["unshare", "--user", "--map-root-user", "sh", "-c", script, PODWIRE]);
  expect(exitCode).toBe(1);
  expect(stderr).toMatch(/^podwire: cannot make private namespaces .*run as root/);
});
