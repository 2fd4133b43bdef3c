import { globSync, mkdirSync, readdirSync, readFileSync, realpathSync, rmSync, symlinkSync } from "node:fs";
import { basename, join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import project from "../../../package.json" with { type: "json" };
import { ALL_ARCHITECTURES, ARCHITECTURES, HOST_ARCHITECTURE } from "../../../scripts/image/architectures.ts";
import { sha256 } from "../../../scripts/image/digest.ts";
import { librariesOf } from "../../../scripts/image/programs.ts";
import { launcherOf, sysrootOf } from "../../../scripts/image/sysroot.ts";
import { attempt, Namespace, PODWIRE, run, suiteScope, testScope } from "../../support/index.ts";
import { CHECKOUT } from "../harness/images.ts";
import { tools } from "../harness/index.ts";
import { startMachine } from "../harness/machine.ts";
import { RELEASE_IMAGE, release, unpackImage } from "../harness/release.ts";

const { dir, image } = await release();
const [kubernetes, containerd2] = [await tools("kubernetes"), await tools("containerd")];
const sbom = JSON.parse(readFileSync(join(dir, "podwire.cdx.json"), "utf8"));
const notices = readFileSync(join(dir, "THIRD-PARTY-NOTICES.txt"), "utf8");
const digest = `sha256:${sbom.metadata.component.hashes[0].content}`;

const MODULE_LABEL = /"(?:node_modules\/((?:@[\w-]+\/)?[\w.-]+)\/)+[\w./-]+js"\(/g;

const roots = suiteScope().tempDir();
beforeAll(() => Promise.all(ALL_ARCHITECTURES.map((each) => unpackImage(image, each, join(roots, each)))));

const componentsOf = (type: string) => sbom.components.filter(({ purl }) => purl.startsWith(`pkg:${type}/`));

test.each([
  ["1.", []],
  ["2.", [containerd2]],
])("containerd %sx loads the image under its name and digest, and runs it", async (major, programs) => {
  const machine = await startMachine(await Namespace.create(testScope(), "node"), "node", { archives: [], programs });
  expect(await machine.run(["containerd", "--version"])).toMatch(new RegExp(` v?${major}\\d`));
  await machine.loadImage(image);
  expect(await machine.ctr("images", "list", `name==${RELEASE_IMAGE}`)).toContain(digest);
  expect(await machine.ctr("run", "--rm", RELEASE_IMAGE, "once", "podwire", "--version")).toBe(project.version);
  // As `kind load image-archive` does it.
  await machine.ctr("images", "import", "--all-platforms", "--digests", image);
});

test("skopeo copies both architectures and keeps the digest, and reads the archive as Docker's too", async () => {
  const copy = `oci:${testScope().tempDir()}:copy`;
  await run(["skopeo", "copy", "--all", "--preserve-digests", `oci-archive:${image}`, copy]);
  const index = await run(["skopeo", "inspect", "--raw", copy]);
  expect(`sha256:${sha256(index)}`).toBe(digest);
  expect(JSON.parse(index).manifests.map(({ platform }) => platform)).toEqual([
    { os: "linux", architecture: "amd64" },
    { os: "linux", architecture: "arm64" },
  ]);
  const legacy = await run(["skopeo", "inspect", "--config", `docker-archive:${image}:${RELEASE_IMAGE}`]);
  expect(JSON.parse(legacy)).toMatchObject({ architecture: "amd64", config: { Entrypoint: ["/usr/bin/podwire"] } });
});

test.each(ALL_ARCHITECTURES)("the %s image runs, on libraries from the packages that the SBOM names", async (name) => {
  const root = join(roots, name);
  const podwire = [ARCHITECTURES[name].qemu, "-L", root, join(root, "usr/bin/podwire")];
  expect(await run([...podwire, "--version"])).toBe(project.version);
  const answer = await run(podwire, { env: { CNI_COMMAND: "VERSION" }, input: '{"cniVersion":"1.1.0"}' });
  expect(JSON.parse(answer).supportedVersions).toContain("1.1.0");

  const { directory } = await sysrootOf(name);
  const sources = globSync(join(root, "usr/bin/.podwire-libraries/*/*")).map((library) => {
    const [original] = globSync(`*/{lib,usr/lib}/*/${basename(library)}`, { cwd: directory });
    expect(readFileSync(library).equals(readFileSync(join(directory, original))), library).toBe(true);
    return original.split("/")[0];
  });
  const listed = componentsOf("deb").filter(({ purl }) => purl.includes(`arch=${name}`));
  expect(sources).toContain("libc6");
  expect(new Set(listed.map((component) => component.name))).toEqual(new Set(sources));
  expect(readFileSync(join(root, "usr/share/doc/podwire/THIRD-PARTY-NOTICES.txt"), "utf8")).toBe(notices);
});

test("the SBOM and the notices cover the npm packages in the executable, and no development tool", () => {
  // The bundler labels each module that it wraps with its path, and so did the bundler of Node's own modules.
  const labelsIn = (path: string) =>
    new Set(Array.from(readFileSync(path, "latin1").matchAll(MODULE_LABEL), ([, name]) => name));
  const labelled = labelsIn(join(roots, "amd64/usr/bin/podwire")).difference(labelsIn(process.execPath));
  expect(labelled.size).toBeGreaterThan(30);
  const packages = componentsOf("npm").filter(({ type }) => type === "library");
  const names = packages.map(({ name }) => name);
  expect(names).toEqual(expect.arrayContaining([...labelled, "jsep"]));
  for (const unbundled of ["vitest", "esbuild", "fast-check", "openid-client"]) expect(names).not.toContain(unbundled);
  for (const { name, version } of packages) expect(notices).toContain(`\n${name} ${version} (npm, `);
  expect(notices).toContain(readFileSync(join(CHECKOUT, "node_modules/zod/LICENSE"), "utf8").trim());
});

test("the SBOM and the notices cover Node, what it bundles, and the licences of Debian's libraries", () => {
  expect(sbom.components).toContainEqual(
    expect.objectContaining({ name: "openssl", version: process.versions.openssl }),
  );
  expect(notices).toContain(readFileSync(join(process.execPath, "../../LICENSE"), "utf8").slice(0, 2000));
  for (const text of ["libffi", "GNU LESSER GENERAL PUBLIC LICENSE", "GCC RUNTIME LIBRARY EXCEPTION"]) {
    expect(notices).toContain(text);
  }
  const refs = sbom.components.map((component) => component["bom-ref"]);
  expect(new Set(refs).size).toBe(refs.length);
  expect(new Set(sbom.dependencies.flatMap(({ dependsOn }) => dependsOn))).toEqual(new Set(refs));
});

test("SHA256SUMS lists every other file", async () => {
  const checked = await run(["sha256sum", "--check", "--strict", "SHA256SUMS"], { cwd: dir, env: { LC_ALL: "C" } });
  const others = readdirSync(dir).filter((name) => name !== "SHA256SUMS");
  expect(checked.split("\n").sort()).toEqual(others.map((name) => `${name}: OK`).sort());
});

async function unpackPlugin(architecture: string): Promise<string> {
  const folder = testScope().tempDir();
  await run(["tar", "-xzf", join(dir, `kubectl-podwire-linux-${architecture}.tar.gz`), "-C", folder]);
  return folder;
}

test("kubectl runs the plugin through a link, on a system without libatomic", async () => {
  const folder = await unpackPlugin(HOST_ARCHITECTURE);
  mkdirSync(join(folder, "bin"));
  symlinkSync("../kubectl-podwire", join(folder, "bin/kubectl-podwire"));
  const libatomic = realpathSync((await librariesOf(PODWIRE)).find((path) => path.includes("libatomic")));
  const hidden = ["unshare", "--mount", "sh", "-c", 'mount --bind /dev/null "$0" && exec "$@"', libatomic];
  const env = { PATH: `${folder}/bin:${kubernetes}:/usr/bin:/bin` };
  const version = () => attempt([...hidden, "kubectl", "podwire", "--version"], { env });

  expect(await version()).toMatchObject({ exitCode: 0, stdout: project.version });
  rmSync(join(folder, "lib"), { recursive: true });
  expect((await version()).stderr).toContain("libatomic.so.1");
});

test("the other architecture's plugin runs too", async () => {
  const other = ALL_ARCHITECTURES.find((each) => each !== HOST_ARCHITECTURE);
  const sysroot = await sysrootOf(other);
  const packages = sysroot.packages.filter(({ name }) => name !== "libatomic1");
  const plugin = join(await unpackPlugin(other), "kubectl-podwire");
  expect(await run([...launcherOf({ ...sysroot, packages }), plugin, "--version"])).toBe(project.version);
});
