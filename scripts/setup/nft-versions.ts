// Debian's builds of nft, which the tests hold podwire's tables against. Each is unpacked with all its libraries, from
// the mirror that this machine's apt uses. That needs no privilege, and changes nothing of the system's.
import { existsSync, mkdirSync, mkdtempDisposableSync, readdirSync, renameSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { unless } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import { execa } from "execa";

/** Each version, and the Debian release that has it. */
export const NFT_VERSIONS = { "1.0.6": "bookworm", "1.1.3": "trixie" };

const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "podwire");
const KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg";
const [TRIPLET, LOADER] =
  process.arch === "x64"
    ? ["x86_64-linux-gnu", "ld-linux-x86-64.so.2"]
    : ["aarch64-linux-gnu", "ld-linux-aarch64.so.1"];

const rootOf = (version: string): string => join(CACHE, `nft-${version}`);

/** The command line that runs that version. */
export function nftCommand(version: string): string[] {
  const libraries = ["lib", "usr/lib"].map((folder) => join(rootOf(version), folder, TRIPLET));
  const loader = libraries.map((folder) => join(folder, LOADER)).find((path) => existsSync(path));
  if (!loader) throw new Error(`nft ${version} is missing; npm test fetches it, on a machine with a Debian mirror`);
  return [loader, "--library-path", libraries.join(":"), join(rootOf(version), "usr/sbin/nft")];
}

/** Fetches each missing version. A failure is reported, and then fails only the tests that need that version. */
export async function provideNftVersions(): Promise<void> {
  for (const [version, release] of Object.entries(NFT_VERSIONS)) {
    if (existsSync(rootOf(version))) continue;
    console.error(`Unpacking nft ${version} of Debian ${release} into ${rootOf(version)}.`);
    await unpackNft(release, rootOf(version)).catch((error) => console.error(`Cannot fetch it: ${messageOf(error)}`));
  }
}

async function unpackNft(release: string, target: string): Promise<void> {
  mkdirSync(CACHE, { recursive: true });
  using scratch = mkdtempDisposableSync(join(CACHE, ".unpack-"));
  const at = (name: string): string => join(scratch.path, name);
  for (const folder of ["lists", "cache", "none"]) mkdirSync(at(folder));
  writeFileSync(at("sources.list"), `deb [signed-by=${KEYRING}] ${await debianMirror()} ${release} main\n`);
  // With nothing on record as installed, apt fetches every library.
  writeFileSync(at("status"), "");
  const options = Object.entries({
    "Dir::Etc::SourceList": at("sources.list"),
    "Dir::Etc::SourceParts": at("none"),
    "Dir::State": scratch.path,
    "Dir::State::Lists": at("lists"),
    "Dir::State::status": at("status"),
    "Dir::Cache": at("cache"),
    "APT::Default-Release": release,
    "Acquire::Languages": "none",
    "Debug::NoLocking": "true",
  }).map(([name, value]) => `-o${name}=${value}`);
  await execa("apt-get", [...options, "-qq", "update"]);
  await execa("apt-get", [...options, "-qq", "install", "--download-only", "--no-install-recommends", "nftables"]);
  for (const archive of readdirSync(at("cache/archives")).filter((name) => name.endsWith(".deb"))) {
    await execa("dpkg-deb", ["--extract", join(at("cache/archives"), archive), at("root")]);
  }
  // Another run may have been quicker.
  unless(["ENOTEMPTY"], () => renameSync(at("root"), target));
}

async function debianMirror(): Promise<string> {
  const format = "$(RELEASE) $(COMPONENT) $(REPO_URI)";
  const { stdout } = await execa("apt-get", ["indextargets", "--no-release-info", "--format", format]);
  const [, mirror] =
    /^(?:bullseye|bookworm|trixie|forky|sid|(?:old|un)?stable|testing) main (\S+)$/m.exec(stdout) ?? [];
  if (!mirror) throw new Error("apt's sources name no Debian mirror");
  return mirror;
}
