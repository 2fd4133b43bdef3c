// Both ends of a TCP connection in one thread, on plain system calls. A veth delivers during the call that sends, so
// nothing waits, and no event loop hides the kernel's share of the work.
import { closeSync, readSync, writeSync } from "node:fs";
import { Address } from "@podwire/shared/ip";
import { bytesOf, join, u16, zeros } from "@podwire/shared/netlink/message";
import { bind, socket } from "@podwire/shared/system/libc";
import { within } from "../../../controller/cli/demo/sockets.ts";
import type { Namespace } from "../../support/namespace.ts";

const AF_INET = 2;
const SOCK_STREAM = 1;
const SOL_SOCKET = 1;
const SO_LINGER = 13;
const IPPROTO_TCP = 6;
const TCP_NODELAY = 1;
/** So short that most samples run undisturbed, even on a busy machine. */
const SAMPLE_MS = 1;

const libc = new (process.getBuiltinModule("node:ffi").DynamicLibrary)(null);

function systemCall(name: string, ...types: ("i32" | "pointer")[]) {
  const call = libc.getFunction(name, { return: "i32", arguments: types });
  return (...values: (number | bigint | Uint8Array)[]): number => {
    const result = Number(Reflect.apply(call, undefined, values));
    if (result < 0) throw new Error(`${name} failed`);
    return result;
  };
}

const listen = systemCall("listen", "i32", "i32");
const connect = systemCall("connect", "i32", "pointer", "i32");
const accept = systemCall("accept", "i32", "pointer", "pointer");
const setOption = systemCall("setsockopt", "i32", "i32", "i32", "pointer", "i32");
const ON = new Uint8Array(Int32Array.of(1, 0).buffer);

/** How many times a second `step` runs. */
function rateOf(step: () => void): number {
  const started = performance.now();
  let count = 0;
  for (; performance.now() - started < SAMPLE_MS; count++) step();
  return (count * 1000) / (performance.now() - started);
}

/** `address` is the server's, or that of a Service which leads to it. */
export function trafficBetween(client: Namespace, server: Namespace, address: string, port: number) {
  const at = (ip: string) =>
    new Uint8Array(join(u16(AF_INET), u16(port).reverse(), bytesOf(Address.parse(ip)), zeros(8)));
  const target = at(address);
  const listener = within(server.path, () => socket(AF_INET, SOCK_STREAM, 0));
  server.scope.defer(() => closeSync(listener));
  bind(listener, at("0.0.0.0"));
  listen(listener, 16);

  function open(): [sender: number, receiver: number] {
    const sender = socket(AF_INET, SOCK_STREAM, 0);
    // A reset leaves nothing in TIME_WAIT to run out of ports.
    setOption(sender, SOL_SOCKET, SO_LINGER, ON, 8);
    connect(sender, target, target.length);
    return [sender, accept(listener, 0n, 0n)];
  }

  function close(ends: number[]): void {
    for (const end of ends) closeSync(end);
  }

  const [sender, receiver] = within(client.path, open);
  server.scope.defer(() => close([sender, receiver]));
  setOption(sender, IPPROTO_TCP, TCP_NODELAY, ON, 4);
  const data = Buffer.alloc(65_536);

  return {
    /** Megabits a second, in writes of `size` bytes that each leave at once. */
    throughput(size: number): number {
      const writes = rateOf(() => {
        for (let left = writeSync(sender, data, 0, size); left > 0; ) left -= readSync(receiver, data);
      });
      return (writes * size * 8) / 1e6;
    },
    connections: () => within(client.path, () => rateOf(() => close(open()))),
    /** Connections that each carry one byte each way. */
    exchanges: () =>
      within(client.path, () =>
        rateOf(() => {
          const ends = open();
          for (const [from, to] of [ends, ends.toReversed()]) {
            writeSync(from, data, 0, 1);
            readSync(to, data);
          }
          close(ends);
        }),
      ),
  };
}
