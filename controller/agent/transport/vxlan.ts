// What every node must derive alike about the tunnel, in every release.
import { digest } from "@podwire/shared/contracts/digest";
import { type Address, Mac } from "@podwire/shared/ip";

/** "pw" in ASCII. */
export const VNI = 0x7077;

/** Pods' packets for a peer's own address carry this mark, which sends them to NODE_TABLE. */
export const NODE_MARK = 0x1000;
export const NODE_TABLE = 112;
/** Unless another program has a rule before it. */
export const NODE_RULE_PRIORITY = 30_000;

/** The MAC of the tunnel at an endpoint. Nothing needs publishing, and a reboot changes nothing. */
export function tunnelMac(endpoint: Address): Mac {
  if (endpoint.family === 4) return Mac.fromBytes(Uint8Array.of(0x0a, 0x5a, ...endpoint.toBytes()));
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(digest(endpoint.toString()));
  return Mac.fromBytes(Uint8Array.of(0x0e, ...bytes.subarray(0, 5)));
}
