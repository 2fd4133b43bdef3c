// A router that says what a test tells it to, for what no real one would send.
import { once } from "node:events";
import { createServer, type Socket } from "node:net";
import { within } from "../../../controller/cli/demo/sockets.ts";
import { eventually, type Namespace } from "../../support/index.ts";

/** A whole message, from its type and its body in hexadecimal. */
export function message(type: number, hex = "", length?: number): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(19, 0xff), Buffer.from(hex.replaceAll(" ", ""), "hex")]);
  bytes.writeUInt16BE(length ?? bytes.length, 16);
  bytes[18] = type;
  return bytes;
}

/** AS 64512, a hold time of 90 s, and no capability. */
export const PLAIN_OPEN = message(1, "04 fc00 005a c0a80101 00");
export const KEEPALIVE = message(4);

export async function scriptedRouter(namespace: Namespace, port: number) {
  const waiting: Socket[] = [];
  const server = createServer((socket) => {
    namespace.scope.defer(() => socket.destroy());
    waiting.push(socket.on("error", () => {}));
  });
  within(namespace.path, () => server.listen(port));
  namespace.scope.defer(() => server.close());
  await once(server, "listening");

  /** Takes the next connection. `heard` are its messages so far, each as its type and its body in hexadecimal. */
  return async function accept() {
    const socket = await eventually(() => waiting.shift() ?? false, 30_000, 20);
    const heard: string[] = [];
    let rest = Buffer.alloc(0);
    socket.on("data", (chunk: Buffer) => {
      rest = Buffer.concat([rest, chunk]);
      for (let length = 0; rest.length >= 19; rest = rest.subarray(length)) {
        length = rest.readUInt16BE(16);
        if (length < 19 || length > rest.length) break;
        heard.push(`${rest[18]} ${rest.toString("hex", 19, length)}`);
      }
    });
    return { socket, heard };
  };
}
