// The licence notices of the third-party code in the image, as one text.
import { globSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { Build } from "./compile.ts";
import type { NpmPackage } from "./npm-packages.ts";
import { DEBIAN_RELEASE } from "./sysroot.ts";

export const NOTICES = "THIRD-PARTY-NOTICES.txt";

const PREAMBLE = `podwire's executable holds Node.js and the npm packages below, and loads the Debian libraries below.
These notices are theirs. They say nothing of the terms of podwire's own code.`;
const RULE = "=".repeat(80);

interface Notice {
  title: string;
  text: string;
}

const read = (...path: string[]): string =>
  readFileSync(join(...path), "utf8")
    .replaceAll("\r\n", "\n")
    .trim();

export function noticesOf(build: Build): string {
  const notices = [
    ...nodeNotices(build),
    ...build.bundles.packages.map(npmNotice),
    legalComments(build.bundles.directory),
    ...debianNotices(build),
  ];
  return `${[PREAMBLE, ...notices.map(({ title, text }) => `${RULE}\n${title}\n${RULE}\n\n${text}`)].join("\n\n")}\n`;
}

function nodeNotices({ node, sysroot }: Build): Notice[] {
  return [
    { title: `Node.js ${process.versions.node}, and what it bundles`, text: read(node, "LICENSE") },
    {
      title: "libffi, which Node.js bundles and its notice omits (the text is Debian's)",
      text: read(sysroot.directory, "libffi8/usr/share/doc/libffi8/copyright"),
    },
  ];
}

function npmNotice({ name, version, license, folder }: NpmPackage): Notice {
  const files = readdirSync(folder).filter((file) => /^(licen[cs]e|copying|notice)/i.test(file));
  if (files.length === 0) throw new Error(`${folder} is bundled, but has no licence file to ship with it`);
  const texts = files.sort().map((file) => read(folder, file));
  return { title: `${name} ${version} (npm, ${license})`, text: texts.join("\n\n") };
}

/** The bundler moves these out of the code. Some credit code that a package copied from another. */
function legalComments(bundles: string): Notice {
  const texts = globSync("*.LEGAL.txt", { cwd: bundles }).map((file) => read(bundles, file));
  return { title: "Notices in the sources of those packages", text: texts.sort().join("\n\n").trim() };
}

function debianNotices({ libraries, sysroot }: Build): Notice[] {
  const notices = [...Map.groupBy(libraries, ({ from }) => `${from.source} ${from.version}`)].map(([source, group]) => {
    const pins = sysroot.packages.filter((pin) => `${pin.source} ${pin.version}` === source);
    // Packages of one source share a copyright file, which only one of them holds.
    const paths = pins.map(({ name }) => `${name}/usr/share/doc/${name}/copyright`);
    const [copyright] = globSync(paths, { cwd: sysroot.directory }).sort();
    if (!copyright) throw new Error(`no pinned package has the copyright file of ${source}; see scripts/pins.ts`);
    const packages = [...new Set(group.map(({ from }) => from.name))].sort();
    const origin = `Unchanged libraries from these packages of Debian ${DEBIAN_RELEASE}: ${packages.join(", ")}.
Their source code is at https://snapshot.debian.org/package/${source.replace(" ", "/")}/`;
    return { title: `${source} (Debian)`, text: `${origin}\n\n${read(sysroot.directory, copyright)}` };
  });
  const cited = notices.flatMap(({ text }) => text.match(/\/usr\/share\/common-licenses\/[\w.-]*\w/g) ?? []);
  const texts = [...new Set(cited)]
    .sort()
    .map((title) => ({ title, text: read(sysroot.directory, "base-files", title) }));
  return [...notices, ...texts];
}
