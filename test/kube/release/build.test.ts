import { once } from "node:events";
import { globSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ALL_ARCHITECTURES, ARCHITECTURES, HOST_ARCHITECTURE } from "../../../scripts/image/architectures.ts";
import { nodeOf } from "../../../scripts/image/node.ts";
import { sysrootOf } from "../../../scripts/image/sysroot.ts";
import { attempt, eventually, run, start, testScope } from "../../support/index.ts";
import { CHECKOUT } from "../harness/images.ts";
import { RELEASE_IMAGE, release } from "../harness/release.ts";

const { dir } = await release();
const checksumsIn = (folder: string) => readFileSync(join(folder, "SHA256SUMS"), "utf8");
const checksums = checksumsIn(dir);

async function expectReleaseUntouched() {
  expect(checksumsIn(dir)).toBe(checksums);
  await run(["sha256sum", "--check", "SHA256SUMS"], { cwd: dir });
  expect(globSync(join(CHECKOUT, "dist/.release-*"))).toEqual([]);
}

/** A build with nothing cached, from a mirror that gives every request the same answer. */
async function mirrorEnvironment(respond) {
  const scope = testScope();
  const server = createServer((_, response) => respond(response));
  await once(server.listen(0, "127.0.0.1"), "listening");
  scope.defer(() => server.close().closeAllConnections());
  const mirror = `http://127.0.0.1:${server.address().port}/debian`;
  return { DEBIAN_MIRROR: mirror, XDG_CACHE_HOME: scope.tempDir(), no_proxy: "127.0.0.1" };
}

test("a build elsewhere, later and without root, gives the same bytes", { timeout: 600_000 }, async () => {
  const home = testScope().tempDir();
  const [copy, cache] = [join(home, "another checkout"), join(home, ".cache/podwire")];
  for (const folder of [copy, cache]) mkdirSync(folder, { recursive: true });
  const sources = readdirSync(CHECKOUT).filter((name) => name !== "dist" && name !== ".git");
  await run(["cp", "-R", ...sources, copy], { cwd: CHECKOUT });
  for (const each of ALL_ARCHITECTURES) {
    await run(["cp", "-R", await nodeOf(each), (await sysrootOf(each)).directory, cache]);
  }
  await run(["chmod", "-R", "go=", home]);
  await run(["chown", "-R", "65534:65534", home]);

  const nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];
  const node = `node_modules/${ARCHITECTURES[HOST_ARCHITECTURE].node}/bin/node`;
  const env = { HOME: home, XDG_CACHE_HOME: "", TMPDIR: home, TZ: "Asia/Tokyo", LC_ALL: "tr_TR.UTF-8" };
  const build = ["sh", "-c", 'umask 077; exec "$@"', "sh", node, "scripts/release.ts", "--image", RELEASE_IMAGE];
  await run([...nobody, ...build], { cwd: copy, env, timeoutMs: 540_000 });

  expect(checksumsIn(join(copy, "dist/release"))).toBe(checksums);
});

test.each([
  [[], "npm run release -- --image"],
  [["--image", "registry.example.com:5000/podwire"], "has no tag"],
  [["--imgae", RELEASE_IMAGE], "--imgae"],
])("npm run release with %j says %j, and leaves the last release", async (flags, message) => {
  const outcome = await attempt(["npm", "run", "--silent", "release", "--", ...flags], { cwd: CHECKOUT });
  expect(outcome).toMatchObject({ exitCode: 1, stderr: expect.stringContaining(message) });
  await expectReleaseUntouched();
});

test.each([
  ["has dropped a pinned version", 404, /no longer has \S+ \S+ for amd64; run npm run release:pins/],
  ["serves other bytes", 200, /does not have the pinned SHA-256/],
  ["refuses", 403, /cannot download .*403/],
])("a mirror that %s is named, and nothing is cached or replaced", async (_, status, message) => {
  const env = await mirrorEnvironment((response) => response.writeHead(status).end("not a package"));
  const outcome = await attempt([process.execPath, "scripts/release.ts", "--image=other:1"], { cwd: CHECKOUT, env });
  expect(outcome).toMatchObject({ exitCode: 1, stderr: expect.stringMatching(message) });
  expect(readdirSync(join(env.XDG_CACHE_HOME, "podwire"))).toEqual([]);
  await expectReleaseUntouched();
});

test("an interrupted build leaves the last release, and none of its own files", async () => {
  let isAsked = false;
  const env = await mirrorEnvironment(() => {
    isAsked = true;
  });
  const build = start(testScope(), [process.execPath, "scripts/release.ts", "--image=other:1"], { cwd: CHECKOUT, env });
  await eventually(() => isAsked, 60_000);
  expect(await build.stop("SIGINT")).toBe(130);
  await expectReleaseUntouched();
});
