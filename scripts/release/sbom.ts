// The image's software bill of materials, in CycloneDX 1.6. It has no timestamp, which would differ between builds.
import project from "../../package.json" with { type: "json" };
import { ARCHITECTURES } from "../image/architectures.ts";
import type { Build } from "../image/compile.ts";
import { lockedPackage, type NpmPackage } from "../image/npm-packages.ts";
import type { Reference } from "../image/reference.ts";
import { DEBIAN_RELEASE, type Pin } from "../image/sysroot.ts";

/** Entries of process.versions that number an interface or a standard, and no code. */
const NOT_SOFTWARE = ["node", "modules", "napi", "unicode"];
/** The main licence of each Debian source's libraries. The notices have the rest. */
const DEBIAN_LICENSES: Record<string, string> = {
  glibc: "LGPL-2.1-or-later",
  "gcc-12": "GPL-3.0-or-later WITH GCC-exception-3.1",
};

interface Component {
  type: "application" | "container" | "library";
  "bom-ref": string;
  name: string;
  version: string;
  purl: string;
  cpe?: string;
  licenses?: { expression: string }[];
  hashes?: { alg: string; content: string }[];
}

export function sbomOf(image: Reference, digest: string, builds: Build[]): object {
  const subject = imageComponent(image, digest);
  const nodes = builds.map(nodeComponent);
  const insideNode = bundledWithNode();
  const npm = unique(builds.flatMap((build) => build.bundles.packages).map(npmComponent));
  const debian = unique(builds.flatMap((build) => build.libraries).map(({ from }) => debianComponent(from)));
  const direct = [...nodes, ...npm, ...debian];
  const depends = (from: Component, on: Component[]): object => ({
    ref: from.purl,
    dependsOn: on.map(({ purl }) => purl),
  });
  return {
    bomFormat: "CycloneDX",
    specVersion: "1.6",
    version: 1,
    metadata: { component: subject },
    components: [...direct, ...insideNode],
    dependencies: [depends(subject, direct), ...nodes.map((node) => depends(node, insideNode))],
  };
}

const unique = (components: Component[]): Component[] => [
  ...new Map(components.map((each) => [each.purl, each])).values(),
];

/** A library and its package URL. `path` is the URL's type, namespace and name. */
function library(path: string, name: string, version: string, qualifiers: Record<string, string> = {}): Component {
  const query = new URLSearchParams(qualifiers).toString();
  const encoded = path.split("/").map(encodeURIComponent).join("/");
  const purl = `pkg:${encoded}@${encodeURIComponent(version)}${query && `?${query}`}`;
  return { type: "library", "bom-ref": purl, name, version, purl };
}

function imageComponent({ repository, tag }: Reference, digest: string): Component {
  const name = repository.replace(/.*\//, "");
  return {
    ...library(`oci/${name}`, repository, digest, { repository_url: repository, tag }),
    type: "container",
    version: project.version,
    hashes: [{ alg: "SHA-256", content: digest.replace("sha256:", "") }],
  };
}

function nodeComponent({ sysroot }: Build): Component {
  const locked = lockedPackage(`node_modules/${ARCHITECTURES[sysroot.architecture].node}`);
  // Scanners know Node's advisories by its CPE, not by the npm package that carries it.
  return {
    ...npmComponent(locked),
    type: "application",
    cpe: `cpe:2.3:a:nodejs:node.js:${locked.version}:*:*:*:*:*:*:*`,
  };
}

/** The build runs on the same Node that it ships. */
function bundledWithNode(): Component[] {
  return Object.entries(process.versions).flatMap(([name, version]) =>
    version && !NOT_SOFTWARE.includes(name) ? library(`generic/${name}`, name, version) : [],
  );
}

function npmComponent({ name, version, license, integrity }: NpmPackage): Component {
  return {
    ...library(`npm/${name}`, name, version),
    licenses: [{ expression: license }],
    hashes: [{ alg: "SHA-512", content: Buffer.from(integrity.replace("sha512-", ""), "base64").toString("hex") }],
  };
}

function debianComponent({ name, version, architecture, source, sha256 }: Pin): Component {
  const expression = DEBIAN_LICENSES[source];
  if (!expression) throw new Error(`scripts/release/sbom.ts does not know the licence of Debian's ${source}`);
  return {
    ...library(`deb/debian/${name}`, name, version, { arch: architecture, distro: DEBIAN_RELEASE, upstream: source }),
    licenses: [{ expression }],
    hashes: [{ alg: "SHA-256", content: sha256 }],
  };
}
