// What two agents say to each other about the path between them. Every release must read it alike.
import { PROBE_VNI } from "@podwire/shared/contracts/marks";
import { Address } from "@podwire/shared/ip";
import { readHeaders } from "@podwire/shared/netlink/nflog";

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
  /** The sender has connections through the tunnel that a move would reset, or blocks of the receiver's yet to prove. */
  pinned: boolean;
}

const VERSION = 1;
const VXLAN_FLAGS = 0x08;
const AT = { VNI: 4, VERSION: 8, KIND: 9, PATH: 10, FLAGS: 11, EPOCH: 12, NONCE: 16, SENDER: 22 };
const KINDS = ["request", "reply"] as const;
const PATHS = [undefined, "direct", "vxlan"] as const;
const FLAG = { MUTED: 1, PINNED: 2 };
export const UDP_HEADER_BYTES = 8;

export const MAX_EPOCH = 2 ** 32 - 1;
export const MAX_NONCE = 2 ** 48 - 1;

function headOf(kind: number, nonce: number, bytes = AT.SENDER): Buffer {
  const head = Buffer.alloc(Math.max(bytes, AT.SENDER));
  head[0] = VXLAN_FLAGS;
  head.writeUIntBE(PROBE_VNI, AT.VNI, 3);
  head[AT.VERSION] = VERSION;
  head[AT.KIND] = kind;
  head.writeUIntBE(nonce, AT.NONCE, 6);
  return head;
}

export function encodeProbe({ kind, sender, nonce, path, epoch, muted, pinned }: Probe): Buffer {
  const head = headOf(KINDS.indexOf(kind), nonce);
  head[AT.PATH] = PATHS.indexOf(path);
  head[AT.FLAGS] = (muted ? FLAG.MUTED : 0) | (pinned ? FLAG.PINNED : 0);
  head.writeUInt32BE(epoch, AT.EPOCH);
  return Buffer.concat([head, sender.toBytes()]);
}

/** Reads an IP packet. A probe came directly only if it still has its sender's probe address as its source. */
export function decodeProbe(packet: Buffer): { probe: Probe; cameBy: Way } | undefined {
  const headers = readHeaders(packet);
  if (!headers) return undefined;
  const data = headers.transport.subarray(UDP_HEADER_BYTES);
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
  return { probe, cameBy: headers.source.equals(probe.sender) ? "direct" : "vxlan" };
}

/** A ping along the path that is in use. It has a probe's head with a kind of its own, and then padding. */
export interface EchoMessage {
  kind: "request" | "reply";
  asker: "agent" | "doctor";
  nonce: number;
}

export const ECHO_KINDS = [
  { code: 2, kind: "request", asker: "agent" },
  { code: 3, kind: "reply", asker: "agent" },
  { code: 4, kind: "request", asker: "doctor" },
  { code: 5, kind: "reply", asker: "doctor" },
] as const;

/** Where a rule finds the kind, in bits from the UDP header. */
export const KIND_BIT = 8 * (UDP_HEADER_BYTES + AT.KIND);

export function encodeEcho({ kind, asker, nonce }: EchoMessage, bytes?: number): Buffer {
  return headOf(ECHO_KINDS.find((each) => each.kind === kind && each.asker === asker)?.code ?? 0, nonce, bytes);
}

/** Reads a UDP datagram, with its header. */
export function decodeEcho(datagram: Buffer): EchoMessage | undefined {
  const data = datagram.subarray(UDP_HEADER_BYTES);
  const known = ECHO_KINDS.find(({ code }) => code === data[AT.KIND]);
  if (!known || data.length < AT.SENDER || data[AT.VERSION] !== VERSION) return undefined;
  return { kind: known.kind, asker: known.asker, nonce: data.readUIntBE(AT.NONCE, 6) };
}
