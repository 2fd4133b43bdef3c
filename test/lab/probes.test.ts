import { expect, test } from "vitest";
import { bridge, echoServer, eventually, Namespace, probe, startFlow, testScope } from "../support/index.ts";

async function twoHosts() {
  const scope = testScope();
  const [wire, a, b] = await Promise.all(["wire", "a", "b"].map((label) => Namespace.create(scope, label)));
  const lan = await bridge({ namespace: wire, name: "lan" });
  await lan.attach({ namespace: a, name: "eth0", addresses: ["192.0.2.1/24", "2001:db8::1/64"] });
  await lan.attach({ namespace: b, name: "eth0", addresses: ["192.0.2.2/24", "2001:db8::2/64"] });
  return { a, b, server: await echoServer(b) };
}

test.each(["tcp", "udp"])(
  "a %s probe reports the client's address, and fails once the server is gone",
  async (protocol) => {
    const { a, server } = await twoHosts();
    expect(await probe(a, protocol, "192.0.2.2")).toBe("192.0.2.1");
    expect(await probe(a, protocol, "2001:db8::2", { size: 4000 })).toBe("2001:db8::1");
    server.close();
    await expect(probe(a, protocol, "192.0.2.2", { timeoutMs: 100 })).rejects.toThrow(/ECONNREFUSED|no answer/);
    await expect(probe(a, protocol, "198.51.100.1")).rejects.toThrow(/ENETUNREACH/);
  },
);

test("a flow counts nothing on a sound path, and counts losses and the break on a cut one", async () => {
  const { a, b } = await twoHosts();
  const [sound, cut] = [await startFlow(a, "192.0.2.2"), await startFlow(a, "2001:db8::2")];
  await eventually(() => cut.received() > 5);
  await b.ip("address del 2001:db8::2/64 dev eth0");
  const before = sound.received();
  await eventually(() => sound.received() > before + 5);
  expect(await sound.stop()).toMatchObject({ lost: 0, broken: 0 });
  const { lost, broken } = await cut.stop();
  expect(lost).toBeGreaterThan(0);
  expect(broken).toBe(1);
});

test("a process started in a namespace is logged and stopped by its id", async () => {
  const namespace = await Namespace.create(testScope());
  const daemon = namespace.start(["ip", "monitor", "link"]);
  await eventually(async () => {
    await namespace.ip("link add seen type bridge", "link del seen");
    expect(daemon.log()).toContain("seen");
  });
  await daemon.stop();
  expect(() => process.kill(daemon.pid, 0)).toThrow(/ESRCH/);
});
