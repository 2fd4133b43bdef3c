// Sends datagrams to an address at a steady rate, from 250 addresses and to ever new ports, for ten minutes at most.
import { Address } from "@podwire/shared/ip";
import { bind, sendto, socket } from "@podwire/shared/system/libc";

const AF_INET = 2;
const SOCK_DGRAM = 2;
const LIMIT_MS = 600_000;
/** After a pause it does not make up for more than this. */
const MAX_BACKLOG_MS = 20;
const [target = "", rate] = process.argv.slice(2);

const socketAddress = (address: string) =>
  Buffer.from([AF_INET, 0, 0, 0, ...Address.parse(address).toBytes(), ...Array(8).fill(0)]);
const sockets = Array.from({ length: 250 }, (_, host) => {
  const fd = socket(AF_INET, SOCK_DGRAM, 0);
  bind(fd, socketAddress(`198.51.100.${host + 1}`));
  return fd;
});
const [to, data] = [socketAddress(target), Buffer.alloc(16)];
const sleeper = new Int32Array(new SharedArrayBuffer(4));
for (let sent = 0, due = performance.now(); due < LIMIT_MS; Atomics.wait(sleeper, 0, 0, 1)) {
  const now = performance.now();
  for (due = Math.max(due, now - MAX_BACKLOG_MS); due < now; due += 1000 / Number(rate)) {
    to.writeUInt16BE(1 + (sent % 65_521), 2);
    sendto(sockets[sent++ % sockets.length], data, to);
  }
}
