import { once } from "node:events";
import { createServer, isIPv6, type Socket } from "node:net";
import { createInterface } from "node:readline";
import { bindUdp, connectTcp, within } from "./sockets.ts";

export type Protocol = "tcp" | "udp";

export interface Question {
  protocol: Protocol;
  address: string;
  port: number;
  timeoutMs: number;
  /** Bytes to send, and to get back. */
  size?: number;
  localPort?: number;
}

/** Answers each TCP line and UDP datagram, in both families, with the client's address, a space and what it sent. */
export async function startEcho(namespace: string, port: number): Promise<{ close(): void }> {
  const clients = new Set<Socket>();
  const tcp = createServer({ noDelay: true }, (client) => {
    const seen = client.remoteAddress?.replace(/^::ffff:/, "");
    clients.add(client);
    client.on("close", () => clients.delete(client));
    createInterface({ input: client })
      .on("line", (line) => client.write(`${seen} ${line}\n`))
      .on("error", () => client.destroy());
    client.on("error", () => client.destroy());
  });
  within(namespace, () => tcp.listen({ port, exclusive: true }));
  await once(tcp, "listening");
  const udp = [bindUdp(namespace, 4, port), bindUdp(namespace, 6, port)];
  for (const socket of udp) {
    // An answer that cannot be sent is the client's to notice.
    socket.on("message", (data, from) => socket.send(`${from.address} ${data}`, from.port, from.address, () => {}));
  }
  return {
    close() {
      if (!tcp.listening) return;
      tcp.close();
      for (const client of clients) client.destroy();
      for (const socket of udp) socket.close();
    },
  };
}

/** Asks an echo server once, with no retry, and gives the address that it saw the question come from. */
export async function askEcho(namespace: string, question: Question): Promise<string> {
  const { protocol, address, port, timeoutMs, size = 1, localPort } = question;
  const payload = "x".repeat(size);
  const { promise, resolve, reject } = Promise.withResolvers<string>();
  using cleanUp = new DisposableStack();
  if (protocol === "tcp") {
    const socket = cleanUp.adopt(connectTcp(namespace, address, port, localPort), (socket) => socket.destroy());
    createInterface({ input: socket }).on("line", resolve).on("error", reject);
    socket.on("error", reject).on("close", () => reject(new Error(`tcp to ${address} port ${port}: closed`)));
    socket.write(`${payload}\n`);
  } else {
    const socket = cleanUp.adopt(bindUdp(namespace, isIPv6(address) ? 6 : 4, localPort), (socket) => socket.close());
    socket.on("message", (data) => resolve(String(data))).on("error", reject);
    socket.send(payload, port, address, (error) => error && reject(error));
  }
  const silence = new Error(`${protocol} to ${address} port ${port}: no answer in ${timeoutMs} ms`);
  cleanUp.adopt(setTimeout(reject, timeoutMs, silence), clearTimeout);
  const [seen = "", echoed] = (await promise).split(" ");
  if (echoed !== payload) throw new Error(`${protocol} to ${address} port ${port}: the answer is not what was sent`);
  return seen;
}
