// Access to Debian's archive that needs no privilege, and changes nothing of the system's.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";

const KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg";
const DEBIAN_SOURCE = /^(?:bullseye|bookworm|trixie|forky|sid|(?:old|un)?stable|testing) main (\S+)$/m;

/** The URL of a Debian mirror, ending in a slash: DEBIAN_MIRROR, or else the one that this machine's apt uses. */
export async function debianMirror(): Promise<string> {
  const mirror = process.env.DEBIAN_MIRROR?.trim() || (await aptMirror());
  if (!mirror) {
    const remedy = "set DEBIAN_MIRROR to the URL of one, from https://www.debian.org/mirror/list";
    throw new Error(`apt's sources name no Debian mirror; ${remedy}`);
  }
  return mirror.replace(/\/*$/, "/");
}

/** A release's line for a sources.list. */
export async function aptSource(release: string): Promise<string> {
  return `deb [signed-by=${KEYRING}] ${await debianMirror()} ${release} main`;
}

async function aptMirror(): Promise<string | undefined> {
  const args = ["indextargets", "--no-release-info", "--format", "$(RELEASE) $(COMPONENT) $(REPO_URI)"];
  const { stdout = "" } = await execa("apt-get", args, { reject: false });
  const [, mirror] = DEBIAN_SOURCE.exec(stdout) ?? [];
  // Debian's cloud images name a file that lists the mirrors.
  const [, list] = /^mirror\+file:(.*?)\/?$/.exec(mirror ?? "") ?? [];
  return list ? /^[^#\s]+/m.exec(readFileSync(list, "utf8"))?.[0] : mirror;
}

/** Fetches one release's signed package lists into `directory`, and gives the options that make apt use only those. */
export async function privateApt(directory: string, release: string, architectures: string[] = []): Promise<string[]> {
  const at = (name: string): string => join(directory, name);
  for (const folder of ["lists", "cache", "none"]) mkdirSync(at(folder));
  writeFileSync(at("sources.list"), `${await aptSource(release)}\n`);
  // With nothing on record as installed, apt fetches every dependency.
  writeFileSync(at("status"), "");
  const settings = [
    ...Object.entries({
      "Dir::Etc::SourceList": at("sources.list"),
      "Dir::Etc::SourceParts": at("none"),
      "Dir::State": directory,
      "Dir::State::Lists": at("lists"),
      "Dir::State::status": at("status"),
      "Dir::Cache": at("cache"),
      "APT::Default-Release": release,
      "Acquire::Languages": "none",
      "Debug::NoLocking": "true",
    }),
    ...architectures.map((architecture) => ["APT::Architectures::", architecture]),
  ];
  const options = settings.map(([name, value]) => `-o${name}=${value}`);
  await execa("apt-get", [...options, "-qq", "update"]);
  return options;
}
