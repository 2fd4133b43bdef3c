// The few calls of the Container Runtime Interface that start and stop a sandbox, as the kubelet makes them.
// Field numbers are those of runtime.v1 in k8s.io/cri-api.
import { once } from "node:events";
import { type ClientHttp2Session, connect } from "node:http2";
import { createConnection } from "node:net";
import type { Scope } from "../../support/scope.ts";

export interface Sandbox {
  name: string;
  annotations?: Record<string, string>;
  /** A TCP port of the host, and the pod's port that it leads to. */
  port?: { host: number; container: number };
}

const FRAME_HEADER_BYTES = 5;
const CALL_MS = 60_000;

export function connectCri(scope: Scope, socket: string) {
  const session = connect("http://localhost", { createConnection: () => createConnection(socket) });
  // Each call that it breaks fails with the cause.
  session.on("error", () => session.destroy());
  scope.defer(() => session.destroy());
  return {
    /** Whether containerd has loaded a network config. */
    async networkReady(): Promise<boolean> {
      const conditions = read(read(await call(session, "Status"), 1)[0], 1);
      return conditions.some((one) => String(read(one, 1)) === "NetworkReady" && read(one, 2).length > 0);
    },
    /** Gives the sandbox's id. */
    async run({ name, annotations = {}, port }: Sandbox): Promise<string> {
      const config = [
        field(1, field(1, name), field(2, `uid-${name}`), field(3, "default")),
        ...(port ? [field(5, number(2, port.container), number(3, port.host))] : []),
        ...Object.entries(annotations).map(([key, value]) => field(7, field(1, key), field(2, value))),
      ];
      return String(read(await call(session, "RunPodSandbox", field(1, ...config)), 1));
    },
    /** The pod's addresses as the kubelet learns them, and the path of its network namespace. */
    async status(id: string): Promise<{ addresses: string[]; netns: string }> {
      const reply = await call(session, "PodSandboxStatus", field(1, id), number(2, 1));
      const [network] = read(read(reply, 1)[0], 5);
      const { runtimeSpec } = JSON.parse(String(read(read(reply, 2)[0], 2)));
      return {
        addresses: [network, ...read(network, 2)].map((entry) => String(read(entry, 1))),
        netns: runtimeSpec.linux.namespaces.find(({ type }) => type === "network").path,
      };
    },
    async remove(id: string): Promise<void> {
      for (const method of ["StopPodSandbox", "RemovePodSandbox"]) await call(session, method, field(1, id));
    },
  };
}

async function call(session: ClientHttp2Session, method: string, ...fields: Buffer[]): Promise<Buffer> {
  const path = `/runtime.v1.RuntimeService/${method}`;
  const stream = session.request(
    { ":method": "POST", ":path": path, "content-type": "application/grpc", te: "trailers" },
    { signal: AbortSignal.timeout(CALL_MS) },
  );
  const frame = Buffer.concat([Buffer.alloc(FRAME_HEADER_BYTES), ...fields]);
  frame.writeUInt32BE(frame.length - FRAME_HEADER_BYTES, 1);
  const chunks: Buffer[] = [];
  const headers: Record<string, string> = {};
  for (const event of ["response", "trailers"]) stream.on(event, (more) => Object.assign(headers, more));
  await once(stream.on("data", (chunk) => chunks.push(chunk)).end(frame), "close");
  if (headers["grpc-status"] !== "0") throw new Error(`${method}: ${decodeURIComponent(headers["grpc-message"])}`);
  return Buffer.concat(chunks).subarray(FRAME_HEADER_BYTES);
}

const varint = (value: number): number[] => (value < 128 ? [value] : [(value % 128) + 128, ...varint(value >>> 7)]);
const number = (id: number, value: number): Buffer => Buffer.from([id << 3, ...varint(value)]);

function field(id: number, ...parts: (Buffer | string)[]): Buffer {
  const value = Buffer.concat(parts.map((part) => Buffer.from(part)));
  return Buffer.concat([Buffer.from([(id << 3) | 2, ...varint(value.length)]), value]);
}

/** Each value of one field. These messages hold only numbers, which read as empty, and values with a length. */
function read(message: Buffer, id: number): Buffer[] {
  const values: Buffer[] = [];
  let at = 0;
  const next = (): number => (message[at] >= 128 ? message[at++] - 128 + 128 * next() : message[at++]);
  while (at < message.length) {
    const [tag, value] = [next(), next()];
    const length = tag % 8 === 2 ? value : 0;
    if (tag >> 3 === id) values.push(message.subarray(at, at + length));
    at += length;
  }
  return values;
}
