// Holds two TAPs, each given as a namespace and a name, and copies frames between them.
import { createReadStream, openSync, write } from "node:fs";
import { ioctl } from "@podwire/shared/system/libc";
import { inNamespace } from "@podwire/shared/system/namespace";

const TUNSETIFF = 0x400454ca;
const IFF_TAP_NO_PI = 0x1002;

function hold(namespace: string, name: string): number {
  return inNamespace(openSync(namespace, "r"), () => {
    const request = Buffer.alloc(40);
    request.write(name);
    request.writeUInt16LE(IFF_TAP_NO_PI, 16);
    const fd = openSync("/dev/net/tun", "r+");
    ioctl(fd, TUNSETIFF, request);
    return fd;
  });
}

const [, , ...args] = process.argv;
const taps = [hold(args[0], args[1]), hold(args[2], args[3])];
for (const [from, to] of [taps, taps.toReversed()]) {
  // A TAP that is down refuses frames, and one that is deleted ends the reading.
  createReadStream("", { fd: from })
    .on("data", (frame) => write(to, frame, () => {}))
    .on("error", () => {});
}
console.log("holding");
