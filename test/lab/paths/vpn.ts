// Joins two namespaces by a TUN link each. As WireGuard does, it carries only packets between the links' own addresses.
import { createReadStream, openSync, write } from "node:fs";
import { ioctl } from "@podwire/shared/system/libc";
import { inNamespace } from "@podwire/shared/system/namespace";

const TUNSETIFF = 0x400454ca;
const IFF_TUN_NO_PI = 0x1001;
const SUBNET = Buffer.of(10, 8, 0);

const ends = process.argv.slice(2).map((namespace) =>
  inNamespace(openSync(namespace, "r"), () => {
    const request = Buffer.alloc(40);
    request.write("tun0");
    request.writeUInt16LE(IFF_TUN_NO_PI, 16);
    const fd = openSync("/dev/net/tun", "r+");
    ioctl(fd, TUNSETIFF, request);
    return fd;
  }),
);
const isAllowed = (packet: Buffer) => [12, 16].every((at) => packet.subarray(at, at + 3).equals(SUBNET));
for (const [from, to] of [ends, ends.toReversed()]) {
  createReadStream("", { fd: from })
    .on("data", (packet: Buffer) => isAllowed(packet) && write(to, packet, () => {}))
    .on("error", () => {});
}
console.log("up");
