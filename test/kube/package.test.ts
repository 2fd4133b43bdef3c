// Installs podwire as a user would, with the system's Node. It needs the npm registry.
import { chmodSync, cpSync, existsSync, readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import manifest from "../../package.json" with { type: "json" };
import { attempt, run, suiteScope, testScope } from "../support/index.ts";
import { tools } from "./harness/index.ts";
import { template } from "./install/helm.ts";

const ROOT = join(import.meta.dirname, "../..");
const kubectl = join(await tools("kubernetes"), "kubectl");
const source = suiteScope().tempDir();
const env = {
  ...Object.fromEntries(
    Object.keys(process.env)
      .filter((name) => /^npm_(package|lifecycle|config_.*prefix)/.test(name))
      .map((name) => [name, undefined]),
  ),
  PATH: process.env.PATH.split(":")
    .filter((folder) => !folder.includes("node_modules"))
    .join(":"),
};
const inFolder = (cwd, ...command) => run(command, { cwd, env, timeoutMs: 280_000 });
const npmInstall = (cwd, ...args) =>
  inFolder(cwd, "npm", "install", "--no-audit", "--no-fund", "--prefer-offline", ...args);

beforeAll(async () => {
  const files = await inFolder(ROOT, "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard");
  for (const file of files.split("\0")) {
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(source, file));
  }
  await inFolder(source, "git", "init", "--quiet");
  await inFolder(source, "git", "add", ".");
  await inFolder(
    source,
    "git",
    "-c",
    "user.name=test",
    "-c",
    "user.email=test@example.invalid",
    "commit",
    "--no-verify",
    "-qm",
    "test",
  );
});

function emptyProject() {
  const project = testScope().tempDir();
  writeFileSync(join(project, "package.json"), '{"type":"module"}');
  return project;
}

async function expectCommands(bin) {
  const empty = testScope().tempDir();
  expect(JSON.parse(await inFolder(empty, join(bin, "podwire"), "demo", "-o", "json")).ok).toBe(true);
  expect(await inFolder(empty, join(bin, "kubectl-podwire"), "--version")).toBe(manifest.version);
  expect((await attempt([join(bin, "podwire"), "nonsense"], { env })).exitCode).toBe(2);
  expect(readdirSync(empty)).toEqual([]);
}

async function expectLibrary(project) {
  const program = 'import { Prefix } from "podwire/ip";\nconst last = Prefix.parse("10.0.0.0/24").last;\n';
  writeFileSync(join(project, "use.js"), `${program}console.log(String(last));`);
  expect(await inFolder(project, "node", "use.js")).toBe("10.0.0.255");
  writeFileSync(join(project, "use.ts"), `${program}export const wrong: string = last;`);
  const tsc = [join(ROOT, "node_modules/.bin/tsc"), "--strict", "--noEmit", "--module", "nodenext", "use.ts"];
  expect((await attempt(tsc, { cwd: project })).stdout).toMatch(
    /^use.ts\(3,14\).*'Address' is not assignable to type 'string'\.$/,
  );
}

/** The package's chart and manifests make what the clone's do. */
async function expectManifests(project) {
  const render = async (root) => [
    await template(join(root, "manifests/chart"), "--set=prometheusRule.enabled=true"),
    await run([kubectl, "kustomize", join(root, "manifests")]),
    await run([kubectl, "kustomize", join(root, "manifests/cleanup")]),
  ];
  expect(await render(join(project, "node_modules/podwire"))).toEqual(await render(ROOT));
}

test("a tarball, packed in a fresh clone, is small and works with install scripts off", async () => {
  const project = emptyProject();
  await inFolder(source, "npm", "pack", "--pack-destination", project);
  const tarball = join(project, `podwire-${manifest.version}.tgz`);
  expect(statSync(tarball).size).toBeLessThan(5 * 2 ** 20);
  await npmInstall(project, "--ignore-scripts", tarball);
  await expectLibrary(project);
  await expectManifests(project);

  // A user who may not write to the package gets the executable in their own cache.
  const [dist, cache] = [join(project, "node_modules/podwire/dist"), testScope().tempDir()];
  chmodSync(dist, 0o555);
  const asUser = ["unshare", "--user", "--map-user=1000", "--map-group=1000", "env", `XDG_CACHE_HOME=${cache}`];
  expect(await inFolder(project, ...asUser, "node_modules/.bin/podwire", "--version")).toBe(manifest.version);
  expect(readdirSync(join(cache, "podwire"))).toHaveLength(1);
  chmodSync(dist, 0o755);

  await expectCommands(join(project, "node_modules/.bin"));
});

test("an install from a git URL works", async () => {
  const project = emptyProject();
  await npmInstall(project, `git+file://${source}`);
  await expectLibrary(project);
  await expectCommands(join(project, "node_modules/.bin"));
});

test("an install from a git URL with scripts off builds itself on first use", async () => {
  const project = emptyProject();
  await npmInstall(project, "--ignore-scripts", `git+file://${source}`);
  await expectManifests(project);
  await expectCommands(join(project, "node_modules/.bin"));
  await expectLibrary(project);
});
