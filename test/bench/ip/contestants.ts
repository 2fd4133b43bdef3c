import { BlockList, SocketAddress } from "node:net";
import { Address, AddressSet, type Family, Prefix, PrefixTable } from "@podwire/shared/ip";
import { containsCidr, mergeCidr, parseCidr } from "cidr-tools";
import { Address4, Address6 } from "ip-address";
import ipaddr from "ipaddr.js";

/** Every task starts from text. A library has only the tasks that its own API offers. */
export interface Contestant {
  parseAddress?(text: string, family: Family): unknown;
  parsePrefix?(text: string, family: Family): unknown;
  merge?(texts: string[]): string[];
  /** Builds whatever the library can build ahead, which is not timed. */
  index?(texts: string[], family: Family): (address: string) => boolean;
}

const parseWithIpAddress = (text: string, family: Family): Address4 | Address6 =>
  family === 4 ? new Address4(text) : new Address6(text);

export const CONTESTANTS: Record<string, Contestant> = {
  podwire: {
    parseAddress: (text) => Address.parse(text),
    parsePrefix: (text) => Prefix.parse(text),
    merge: (texts) => AddressSet.parse(texts).toJSON(),
    index(texts) {
      const set = AddressSet.parse(texts);
      return (address) => set.contains(Address.parse(address));
    },
  },
  "podwire table": {
    index(texts) {
      const table = new PrefixTable<number>();
      for (const text of texts) table.set(Prefix.parse(text), text.length);
      return (address) => table.longestMatch(Address.parse(address)) !== undefined;
    },
  },
  "ipaddr.js": {
    parseAddress: (text, family) => (family === 4 ? ipaddr.IPv4 : ipaddr.IPv6).parse(text),
    parsePrefix: (text, family) => (family === 4 ? ipaddr.IPv4 : ipaddr.IPv6).parseCIDR(text),
    index(texts) {
      const held = texts.map((text) => ipaddr.parseCIDR(text));
      return (address) => ipaddr.subnetMatch(ipaddr.parse(address), { held }, "none") === "held";
    },
  },
  "ip-address": {
    parseAddress: parseWithIpAddress,
    parsePrefix: parseWithIpAddress,
    index(texts, family) {
      const held = texts.map((text) => parseWithIpAddress(text, family));
      return (text) => {
        const address = parseWithIpAddress(text, family);
        return held.some((prefix) => address.isInSubnet(prefix));
      };
    },
  },
  "cidr-tools": {
    parseAddress: (text) => parseCidr(text),
    parsePrefix: (text) => parseCidr(text),
    merge: (texts) => mergeCidr(texts),
    index: (texts) => (address) => containsCidr(texts, address),
  },
  "net.BlockList": {
    parseAddress: (address, family) => new SocketAddress({ address, family: `ipv${family}` }),
    index(texts, family) {
      const type = family === 4 ? "ipv4" : "ipv6";
      const list = new BlockList();
      for (const [network = "", length] of texts.map((text) => text.split("/")))
        list.addSubnet(network, Number(length), type);
      return (address) => list.check(address, type);
    },
  },
};
