import { Address } from "./address.ts";
import { AddressError, refusal } from "./error.ts";

const MAX_TEXT = 23;
const GROUP_BIT = 0x01;
const LOCAL_BIT = 0x02;

/** A hardware address, EUI-48 or EUI-64. It never changes. */
export class Mac {
  private readonly octets: readonly number[];

  private constructor(octets: readonly number[]) {
    this.octets = octets;
  }

  /** Reads `0a:58:0a:f4:01:02`, `0A-58-0A-F4-01-02`, `0a58.0af4.0102` or `0a580af40102`, of six or eight bytes. */
  static parse(text: string): Mac {
    const mac = Mac.tryParse(text);
    if (mac) return mac;
    throw refusal(text, "a MAC address", "write six or eight bytes, as in 0a:58:0a:f4:01:02");
  }

  static tryParse(text: string): Mac | undefined {
    if (text.length > MAX_TEXT) return undefined;
    const digits = text.replace(/[:.-]/g, "");
    const wellFormed =
      (digits.length === 12 || digits.length === 16) &&
      /^(?:[\da-f]{2}([:-]?)(?:[\da-f]{2}\1)+[\da-f]{2}|(?:[\da-f]{4}\.)+[\da-f]{4})$/i.test(text);
    if (!wellFormed) return undefined;
    const octets: number[] = [];
    for (let at = 0; at < digits.length; at += 2) octets.push(Number.parseInt(digits.slice(at, at + 2), 16));
    return new Mac(octets);
  }

  static fromBytes(bytes: Uint8Array): Mac {
    if (bytes.length !== 6 && bytes.length !== 8) {
      throw new AddressError(`a MAC address takes 6 or 8 bytes, not ${bytes.length}`);
    }
    return new Mac([...bytes]);
  }

  /** The Ethernet address of a multicast group (RFC 1112, RFC 2464). */
  static ofMulticast(group: Address): Mac {
    if (!group.isMulticast) throw refusal(`${group}`, "a multicast group", "it is outside 224.0.0.0/4 and ff00::/8");
    const bytes = group.unmap().toBytes();
    if (bytes.length === 16) return new Mac([0x33, 0x33, ...bytes.subarray(12)]);
    return new Mac([0x01, 0x00, 0x5e, (bytes[1] ?? 0) & 0x7f, ...bytes.subarray(2)]);
  }

  get isMulticast(): boolean {
    return ((this.octets[0] ?? 0) & GROUP_BIT) !== 0;
  }

  /** Locally administered, as against assigned by a vendor. */
  get isLocal(): boolean {
    return ((this.octets[0] ?? 0) & LOCAL_BIT) !== 0;
  }

  equals(other: Mac): boolean {
    return this.toString() === other.toString();
  }

  /** An EUI-48 with `ff:fe` in its middle; an EUI-64 as it is. */
  toEui64(): Mac {
    return this.octets.length === 8 ? this : new Mac(this.octets.toSpliced(3, 0, 0xff, 0xfe));
  }

  /** The address that an interface gives itself in an IPv6 network: its top 64 bits, then modified EUI-64. */
  addressIn(network: Address): Address {
    if (network.family !== 6) throw refusal(`${network}`, "an IPv6 network", "EUI-64 addresses exist only in IPv6");
    const bytes = network.toBytes();
    bytes.set(this.toEui64().octets, 8);
    bytes[8] = (bytes[8] ?? 0) ^ LOCAL_BIT;
    return Address.fromBytes(bytes);
  }

  /** Its address in `fe80::/64`. */
  linkLocal(): Address {
    return this.addressIn(new Address(6, 0xfe80 << 16, 0, 0, 0));
  }

  toBytes(): Uint8Array {
    return Uint8Array.from(this.octets);
  }

  /** Lower case, with colons. */
  toString(): string {
    return this.octets.map((octet) => octet.toString(16).padStart(2, "0")).join(":");
  }

  toJSON(): string {
    return this.toString();
  }
}
