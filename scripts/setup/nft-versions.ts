// Debian's builds of nft, which the tests hold podwire's tables against.
import { commandOf, type Programs } from "./debian-programs.ts";

/** Each version, and the Debian release that has it. */
export const NFT_VERSIONS: Record<string, string> = { "1.0.6": "bookworm", "1.1.3": "trixie" };

export const nftOf = (version: string): Programs => ({
  name: `nft-${version}`,
  release: NFT_VERSIONS[version] ?? "",
  packages: ["nftables"],
});

/** The command line that runs that version. */
export const nftCommand = (version: string): string[] => commandOf(nftOf(version), "usr/sbin/nft");
