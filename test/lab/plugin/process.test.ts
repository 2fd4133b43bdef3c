import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { expect, test } from "vitest";
import { callPlugin, eventually, PODWIRE, run } from "../../support/index.ts";
import { startNode } from "./node.ts";

const MIB = 2 ** 20;

const logOf = (path: string) =>
  readFileSync(path, "utf8")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));

test("ADD starts no other process, and opens no socket but netlink", async () => {
  const node = await startNode({ runtimeConfig: { bandwidth: { egressRate: 1e7 } } });
  const { exitCode, trace } = await node.traced("ADD", await node.newPod(), ["-f", "-e", "trace=%process,socket"]);
  expect(exitCode).toBe(0);
  const calls = (pattern: RegExp) => trace.filter((line) => pattern.test(line));
  expect(calls(/ execve(at)?\(/)).toHaveLength(1);
  expect(calls(/ (v?fork|clone3?)\((?!.*CLONE_THREAD)/)).toEqual([]);
  expect(calls(/ socket\(/).length).toBeGreaterThan(0);
  expect(calls(/ socket\((?!AF_NETLINK)/)).toEqual([]);
});

test("an ADD that waits for the store asks ever less often, and goes on once it is free", async () => {
  const node = await startNode();
  await node.addPod();
  const holder = node.host.start(["flock", "--no-fork", dirname(node.store), "sh", "-c", "echo held; exec sleep 100"]);
  await eventually(() => holder.log().includes("held"));
  const adding = node.traced("ADD", await node.newPod(), ["-e", "trace=flock"]);
  await eventually(() => readFileSync(`${node.stateDir}/trace`, "utf8").includes("EAGAIN"), 60_000);
  await pause(2000);
  await holder.stop();
  const { exitCode, trace } = await adding;
  expect(exitCode).toBe(0);
  expect(trace.length).toBeLessThan(80);
});

test("the runtime's NODE_OPTIONS are not the plugin's", async () => {
  const node = await startNode();
  writeFileSync(`${node.stateDir}/hook.cjs`, 'console.log("hooked");');
  for (const NODE_OPTIONS of [`--require=${node.stateDir}/hook.cjs`, "--no-such-flag", "--no-experimental-ffi"]) {
    expect((await node.addPod({ env: { NODE_OPTIONS } })).addresses).toHaveLength(2);
  }
});

test("the host's OpenSSL settings are not the plugin's", async () => {
  const node = await startNode();
  const OPENSSL_CONF = `${node.stateDir}/openssl.cnf`;
  writeFileSync(OPENSSL_CONF, "[unclosed\n");
  expect((await node.addPod({ env: { OPENSSL_CONF } })).addresses).toHaveLength(2);
});

test.each(["controller", "agent"])("the %s does not keep the plugin's fixed hash seed", async (daemon) => {
  const trace = `${(await startNode()).stateDir}/trace`;
  expect(await run(["strace", "-o", trace, "-s", "200", "-e", "trace=execve", PODWIRE, daemon, "--help"])).toContain(
    daemon,
  );
  const starts = readFileSync(trace, "utf8").match(/^execve.*/gm);
  expect(starts).toEqual([expect.anything(), expect.stringContaining("--node-options=--rehash-snapshot")]);
});

test("failures are logged, and successes only when asked for", async () => {
  const node = await startNode();
  const path = `${node.stateDir}/plugin.log`;
  const pod = await node.addPod();
  expect(existsSync(path)).toBe(false);
  await node.refused("ADD", pod);
  await node.must("DEL", pod, { config: { logLevel: "info" } });
  expect(logOf(path)).toMatchObject([
    { level: "error", verb: "ADD", network: "pods", container: pod.name, msg: expect.stringContaining("eth0") },
    { level: "info", verb: "DEL" },
  ]);
});

test("the log stays within two files of about 1 MiB, however long the input", async () => {
  const node = await startNode();
  const path = `${node.stateDir}/plugin.log`;
  const long = { containerId: "c".repeat(100_000), env: { CNI_ARGS: "a".repeat(100_000) } };
  const fail = () => node.refused("ADD", undefined, long);
  for (let round = 0; round < 3; round++) {
    writeFileSync(path, "\n".repeat(MIB - 1));
    await fail();
    await fail();
  }
  expect(readdirSync(node.stateDir).sort()).toEqual(["plugin.log", "plugin.log.1"]);
  expect(statSync(`${path}.1`).size).toBeLessThan(MIB + 8192);
  expect(logOf(path)).toHaveLength(1);
});

test("a config as editors save it reads like a clean one", async () => {
  const node = await startNode({ subnets: undefined, Subnets: [" 10.244.1.0/24 ", "FD00:10:244:1::/64"] });
  const text = `\ufeff${JSON.stringify(node.config, null, 2).replaceAll("\n", "\r\n")}\r\n\r\n`;
  const forms = [Buffer.from(text), Buffer.from(text, "utf16le"), Buffer.from(text, "utf16le").swap16()];
  for (const [i, bytes] of forms.entries()) {
    const { output } = await callPlugin(node.host, "ADD", bytes, { pod: await node.newPod() });
    expect(output.ips).toMatchObject([{ address: `10.244.1.${i + 2}/32` }, { address: `fd00:10:244:1::${i + 2}/128` }]);
  }
});

test("names that are too long for a file or an alias still work", async () => {
  const node = await startNode({ name: "n".repeat(1000) });
  const more = {
    containerId: "c".repeat(1000),
    env: { CNI_ARGS: `K8S_POD_NAMESPACE=a;K8S_POD_NAME=${"p".repeat(253)}` },
  };
  const pod = await node.addPod(more);
  await node.must("CHECK", pod, more);
  await node.must("DEL", pod, more);
  expect((await node.holdings()).links).toEqual([]);
});
