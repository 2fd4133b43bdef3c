// What two agents say to each other about the path between them. Every release must read it alike.
import { PROBE_VNI } from "@podwire/shared/contracts/marks";
import { Address } from "@podwire/shared/ip";

export const MAX_PROBE_BYTES = 128;

export type Way = "direct" | "vxlan";

export interface Probe {
  kind: "request" | "reply";
  /** The sender's probe address, which names the sender and the family. */
  sender: Address;
  /** A reply repeats its request's, so a host or pod that cannot see the request cannot forge it. */
  nonce: number;
  /** The sender's path to the receiver, and how often the two have changed it. */
  path?: Way;
  epoch: number;
  /** The sender's own firewall refuses to send its direct probes, so their absence says nothing of the network. */
  muted: boolean;
  /** The sender has connections through the tunnel that a move would reset. */
  pinned: boolean;
}

const VERSION = 1;
const VXLAN_FLAGS = 0x08;
const AT = { VNI: 4, VERSION: 8, KIND: 9, PATH: 10, FLAGS: 11, EPOCH: 12, NONCE: 16, SENDER: 22 };
const KINDS = ["request", "reply"] as const;
const PATHS = [undefined, "direct", "vxlan"] as const;
const FLAG = { MUTED: 1, PINNED: 2 };
const UDP_HEADER_BYTES = 8;

export const MAX_EPOCH = 2 ** 32 - 1;
export const MAX_NONCE = 2 ** 48 - 1;

export function encodeProbe({ kind, sender, nonce, path, epoch, muted, pinned }: Probe): Buffer {
  const head = Buffer.alloc(AT.SENDER);
  head[0] = VXLAN_FLAGS;
  head.writeUIntBE(PROBE_VNI, AT.VNI, 3);
  head[AT.VERSION] = VERSION;
  head[AT.KIND] = KINDS.indexOf(kind);
  head[AT.PATH] = PATHS.indexOf(path);
  head[AT.FLAGS] = (muted ? FLAG.MUTED : 0) | (pinned ? FLAG.PINNED : 0);
  head.writeUInt32BE(epoch, AT.EPOCH);
  head.writeUIntBE(nonce, AT.NONCE, 6);
  return Buffer.concat([head, sender.toBytes()]);
}

/** Reads an IP packet. A probe came directly only if it still has its sender's probe address as its source. */
export function decodeProbe(packet: Buffer): { probe: Probe; cameBy: Way } | undefined {
  const first = packet[0] ?? 0;
  const isIPv4 = first >> 4 === 4;
  const data = packet.subarray((isIPv4 ? (first & 0xf) * 4 : 40) + UDP_HEADER_BYTES);
  const sender = data.subarray(AT.SENDER);
  if (![4, 16].includes(sender.length) || data[AT.VERSION] !== VERSION) return undefined;
  const kind = KINDS[data.readUInt8(AT.KIND)];
  if (!kind) return undefined;
  const flags = data.readUInt8(AT.FLAGS);
  const probe = {
    kind,
    sender: Address.fromBytes(sender),
    nonce: data.readUIntBE(AT.NONCE, 6),
    path: PATHS[data.readUInt8(AT.PATH)],
    epoch: data.readUInt32BE(AT.EPOCH),
    muted: (flags & FLAG.MUTED) !== 0,
    pinned: (flags & FLAG.PINNED) !== 0,
  };
  const source = isIPv4 ? packet.subarray(12, 16) : packet.subarray(8, 24);
  return { probe, cameBy: source.equals(sender) ? "direct" : "vxlan" };
}
