import { closeSync } from "node:fs";
import { ioctl, pointerTo, socket } from "./libc.ts";

const AF_INET = 2;
const SOCK_DGRAM = 2;
const SIOCETHTOOL = 0x8946;
const ETHTOOL_GTXCSUM = 0x16;
const ETHTOOL_STXCSUM = 0x17;
const IFNAMSIZ = 16;
const IFREQ_BYTES = 40;

/** Whether the link leaves the checksums of what it sends to the device below it. */
export const checksumOffload = (link: string): boolean => ethtool(link, ETHTOOL_GTXCSUM, 0) !== 0;

export function setChecksumOffload(link: string, on: boolean): void {
  ethtool(link, ETHTOOL_STXCSUM, on ? 1 : 0);
}

function ethtool(link: string, command: number, value: number): number {
  // struct ethtool_value, in memory that the garbage collector does not move.
  const data = Buffer.from(new ArrayBuffer(8));
  data.writeUInt32LE(command, 0);
  data.writeUInt32LE(value, 4);
  const request = Buffer.alloc(IFREQ_BYTES);
  request.write(link, 0, IFNAMSIZ - 1);
  request.writeBigUInt64LE(pointerTo(data), IFNAMSIZ);
  const fd = socket(AF_INET, SOCK_DGRAM, 0);
  try {
    ioctl(fd, SIOCETHTOOL, request);
    return data.readUInt32LE(4);
  } finally {
    closeSync(fd);
  }
}
