// What nftables would load of a sample packet. The numbers are those of linux/netfilter/nf_tables.h.

import { u16, u32 } from "@podwire/shared/netlink/message";
import { NFPROTO } from "@podwire/shared/netlink/nftables";
import type { Expression } from "@podwire/shared/netlink/nftables-expressions";
import type { Interface, Packet } from "./packets.ts";

export const META_MARK = 3;
export const META = { PROTOCOL: 1, IIFNAME: 6, OIFNAME: 7, NFPROTO: 15, L4PROTO: 16, IIFGROUP: 21, OIFGROUP: 22 };
const META_INDEX = { IIF: 4, OIF: 5 };
export const NETWORK_HEADER = 1;
const TRANSPORT_HEADER = 2;
const CT = { STATE: 0, STATUS: 2 };
export const CT_STATES = { established: 2, new: 8, untracked: 64 };
/** Seen a reply, assured and confirmed. */
const CT_STATUS_ESTABLISHED = 0xe;
const IFNAMSIZ = 16;
const ETHERTYPES = { 4: [0x08, 0x00], 6: [0x86, 0xdd] };
/** Stands for the index of any link but loopback, which is the only one that rules commonly name by index. */
const SOME_INDEX = 0x7fff_ffff;
const EPHEMERAL_PORT = 51_234;

/** Where the IP header has each field. */
export const HEADER = {
  4: { protocol: 9, source: 12, destination: 16 },
  6: { protocol: 6, source: 8, destination: 24 },
};

export const portsOf = ({ port }: Packet): [source: number, destination: number] | undefined =>
  port === undefined ? undefined : [EPHEMERAL_PORT, port];

/** Undefined for what the sample does not say. */
export function fieldOf(expression: Expression, packet: Packet, mayBeMarked: boolean): Uint8Array | undefined {
  const { kind, key } = expression;
  let bytes: Iterable<number> | undefined;
  if (kind === "meta") bytes = key === META_MARK ? (mayBeMarked ? undefined : u32(0)) : metaOf(Number(key), packet);
  if (kind === "payload") bytes = payloadOf(expression, packet);
  if (kind === "ct" && key === CT.STATE) bytes = u32(CT_STATES[packet.state]);
  if (kind === "ct" && key === CT.STATUS) bytes = u32(packet.state === "established" ? CT_STATUS_ESTABLISHED : 0);
  return bytes && Uint8Array.from(bytes);
}

function metaOf(key: number, { family, protocol, iif, oif }: Packet): Iterable<number> | undefined {
  const name = (link?: Interface): Buffer | undefined => link && Buffer.from(link.name.padEnd(IFNAMSIZ, "\0"));
  const values = {
    [META.PROTOCOL]: ETHERTYPES[family],
    [META.IIFNAME]: name(iif),
    [META.OIFNAME]: name(oif),
    [META.NFPROTO]: [family === 4 ? NFPROTO.ip : NFPROTO.ip6],
    [META.L4PROTO]: [protocol],
    [META.IIFGROUP]: iif && u32(iif.group),
    [META.OIFGROUP]: oif && u32(oif.group),
    [META_INDEX.IIF]: iif && u32(iif.index ?? SOME_INDEX),
    [META_INDEX.OIF]: oif && u32(oif.index ?? SOME_INDEX),
  };
  return values[key];
}

function payloadOf({ base, offset, len }: Expression, packet: Packet): number[] | undefined {
  const header: (number | undefined)[] = [];
  const put = (at: number, bytes: Iterable<number> = []): void => {
    for (const [i, byte] of [...bytes].entries()) header[at + i] = byte;
  };
  if (base === NETWORK_HEADER) {
    const at = HEADER[packet.family];
    put(at.protocol, [packet.protocol]);
    put(at.source, packet.source?.toBytes());
    put(at.destination, packet.destination?.toBytes());
  }
  if (base === TRANSPORT_HEADER) {
    put(
      0,
      portsOf(packet)?.flatMap((port) => u16(port).reverse()),
    );
  }
  const bytes = Array.from({ length: Number(len) }, (_, i) => header[Number(offset) + i]);
  return bytes.every((byte) => byte !== undefined) ? bytes : undefined;
}
