// Sockets of this process in other network namespaces. A socket stays where it was made, so a probe needs no process
// of its own; Node only has to be kept from putting off the making, which a look-up that answers at once does.
import { createSocket, type Socket as UdpSocket } from "node:dgram";
import { closeSync, openSync } from "node:fs";
import { connect, isIP, type LookupFunction, type Socket } from "node:net";
import { inNamespace } from "@podwire/shared/system/namespace";

/** Runs the synchronous `action` in the network namespace at `path`. */
export function within<T>(path: string, action: () => T): T {
  const fd = openSync(path, "r");
  try {
    return inNamespace(fd, action);
  } finally {
    closeSync(fd);
  }
}

export function connectTcp(namespace: string, address: string, port: number, localPort?: number): Socket {
  // Given an address as its host, Node would skip the look-up and connect on a later tick.
  const lookup: LookupFunction = (_name, _options, found) => found(null, address, isIP(address));
  const options = { host: "peer", port, localPort, lookup, autoSelectFamily: false, noDelay: true };
  return within(namespace, () => connect(options));
}

export function bindUdp(namespace: string, family: 4 | 6, port = 0): UdpSocket {
  const socket = createSocket({
    type: `udp${family}`,
    ipv6Only: family === 6,
    lookup: (address, _options, found) => found(null, address, family),
  });
  // The outcome is announced during the call, before the caller can listen, so a failure is thrown.
  const fail = (error: Error): never => {
    socket.close();
    throw error;
  };
  socket.once("error", fail);
  within(namespace, () => socket.bind(port, family === 4 ? "0.0.0.0" : "::"));
  return socket.off("error", fail);
}
