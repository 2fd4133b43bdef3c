// Debian's builds of nft, which the tests hold podwire's tables against. Each is unpacked with all its libraries, from
// the mirror that this machine's apt uses. That needs no privilege, and changes nothing of the system's.
import { existsSync, globSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "@podwire/shared/system/text";
import { execa } from "execa";
import { CACHE, cachedFolder } from "./cache.ts";
import { privateApt } from "./debian.ts";

/** Each version, and the Debian release that has it. */
export const NFT_VERSIONS = { "1.0.6": "bookworm", "1.1.3": "trixie" };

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
    const unpacking = cachedFolder(`nft-${version}`, (root, scratch) => unpackNft(release, root, scratch));
    await unpacking.catch((error) => console.error(`Cannot fetch it: ${messageOf(error)}`));
  }
}

async function unpackNft(release: string, root: string, scratch: string): Promise<void> {
  const options = await privateApt(scratch, release);
  await execa("apt-get", [...options, "-qq", "install", "--download-only", "--no-install-recommends", "nftables"]);
  for (const archive of globSync("cache/archives/*.deb", { cwd: scratch })) {
    await execa("dpkg-deb", ["--extract", join(scratch, archive), root]);
  }
}
