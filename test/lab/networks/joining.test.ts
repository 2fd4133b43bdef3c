import { existsSync, readdirSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { callPlugin, eventually, Namespace, PODWIRE, run, suiteScope, testScope } from "../../support/index.ts";
import { addressesOn, expectTraffic, linksIn } from "./inspect.ts";
import { type NetworkLab, startNetworkLab } from "./lab.ts";
import { readManual } from "./manual.ts";

const scope = suiteScope();
const manual = readManual(scope, "networks.md");
let lab: NetworkLab;

const fresh = () => Namespace.create(scope);
const joining = (networks: string) => ({ annotations: { "podwire.io/networks": networks } });
const onNode = (...args: string[]) => [PODWIRE, ...args, `--state-dir=${lab.a.stateDir}`];
const podwire = (...args: string[]) => lab.a.namespace.attempt(onNode(...args));

/** The node's veths, and the allocations and waiting calls in all of its stores. */
async function holdings() {
  const files = readdirSync(lab.a.stateDir, { recursive: true }).filter((file) => /\/(pw\w{12}|wait-.*)@/.test(file));
  return [...files, ...(await linksIn(lab.a.namespace)).filter((name) => /^pw\w{12}$/.test(name))].sort();
}

beforeAll(async () => {
  lab = await startNetworkLab(scope);
  expect((await lab.podwire(["apply", "-f", "-"], manual.read("networks.yaml"))).exitCode).toBe(0);
  // Until the controller has accepted the manual's Networks, and node a knows them.
  const { name: netns } = await fresh();
  for (const name of ["blue", "lan", "patch"]) {
    await eventually(async () => {
      expect(await lab.statusOf(name)).toMatchObject({ conditions: [{ status: "True" }] });
      expect((await podwire("detach", name, "--netns", netns)).stdout).toMatch(/was not attached/);
    });
  }
});

test("the manual's commands print what it shows", async () => {
  // The manual starts from a cluster with no Network.
  const lab = await startNetworkLab(testScope());
  const vm = await fresh();
  const env = { PODWIRE_STORE: lab.storeSpec, PODWIRE_STATE_DIR: lab.a.stateDir };
  await manual.replay(lab.a.namespace, env, (text) => text.replaceAll("vm1", vm.name));
  expect(await linksIn(vm)).toEqual(["lo"]);
});

test("a pod that cannot join is told why by name, and leaves nothing", async () => {
  await lab.apply("jumbo", { type: "routed", pool: { ipv4: "10.84.0.0/24" }, mtu: 9000 });
  await lab.apply("cramped", {
    type: "bridged",
    pool: { ipv4: "10.86.0.0/24", blockSize: 24 },
    gateway: "10.86.0.254",
  });
  await eventually(async () => {
    expect((await lab.statusOf("jumbo")).conditions[0].message).toMatch(/^on node [ab], its MTU of 9000/);
    expect((await lab.statusOf("cramped")).conditions[0].message).toMatch(/^every block of spec.pool/);
  });
  const before = await holdings();
  const cases = [
    [joining("lan, absent"), /^network absent does not exist$/],
    [{ ...joining("lan blue"), namespace: "guests" }, /^namespace guests may not join network blue$/],
    [joining("jumbo"), /^network jumbo is not ready: its MTU of 9000 is above the 1450/],
    [joining("lan@net7, blue@eth0"), /^network blue cannot be eth0/],
    [joining("lan@a/b"), /cannot be read at "lan@a\/b"/],
  ];
  await Promise.all(
    cases.map(async ([options, message]) => {
      const pod = await fresh();
      expect((await lab.a.call("ADD", pod, "refused", options)).output.msg).toMatch(message);
      expect(await linksIn(pod)).toEqual(["lo"]);
    }),
  );
  expect(await holdings()).toEqual(before);
});

test("a Network that the kernel refuses takes no member, and says why until it is mended", async () => {
  const number = await lab.create("clash", { type: "bridged", pool: { ipv4: "10.87.0.0/24" } });
  const [{ linkinfo }] = await lab.a.namespace.ipJson("link show pw-vxlan");
  await lab.b.namespace.ip(`link add other type vxlan id ${number} dstport ${linkinfo.info_data.port}`);
  await lab.apply("clash", { type: "bridged", pool: { ipv4: "10.87.0.0/24" }, port: { node: "b", interface: "eth9" } });
  await eventually(async () =>
    expect((await lab.statusOf("clash")).conditions[0].message).toMatch(/^on node b, the kernel refused/),
  );
  await expect(lab.b.addPod("early", joining("clash"))).rejects.toThrow(
    /network clash is not ready: the kernel refused to add vxlan/,
  );
  await lab.b.namespace.ip("link delete other");
  await lab.join(lab.b, "later", "clash");
});

test("what get prints of the pools can be applied", async () => {
  const { exitCode, stdout } = await lab.podwire(
    ["apply", "-f", "-"],
    (await lab.podwire(["get", "pools", "-o", "yaml"])).stdout,
  );
  expect([exitCode, stdout]).toEqual([0, expect.stringContaining("podwire-network-112001 left to the controller")]);
});

test("a pool that is full fails the next pod by name", async () => {
  await lab.create("tiny", { type: "bridged", pool: { ipv4: "10.85.0.0/30" } });
  await lab.join(lab.a, "only", "tiny");
  await eventually(() =>
    expect(lab.a.addPod("more", joining("tiny"))).rejects.toThrow(/no free address on this node in network tiny/),
  );
});

test("the networks of an annotation stay out of the result, and CHECK covers them", async () => {
  const pod = await lab.join(lab.a, "chosen", "lan, blue");
  expect(pod.addresses).toEqual([expect.stringMatching(/^10\.244\./), expect.stringMatching(/^fd00:10:244:/)]);
  const [address] = await addressesOn(pod, "net2");
  expect(address).toMatch(/^10\.80\./);
  expect(await pod.ip("route show 198.51.100.0/24")).toMatch(/via 10.81.0.1 dev net1/);

  const check = async (networks: string) => (await lab.a.call("CHECK", pod, "chosen", joining(networks))).output;
  expect(await check("lan")).toBeUndefined();
  expect(await check("lan, patch")).toMatchObject({ code: 101, msg: "the pod is not in network patch" });
  await pod.ip(`address delete ${address}/32 dev net2`);
  expect((await check("lan")).msg).toBe(`the pod has lost its address ${address} in network blue`);
  await pod.del();
});

describe("a config that names a network", () => {
  const call = (verb: string, pod?: Namespace, more = {}, ifname = "net1") => {
    const config = { ...JSON.parse(manual.read("blue.json")), stateDir: lab.a.stateDir, ...more };
    return callPlugin(lab.a.namespace, verb, config, { pod, ifname });
  };

  test("adds, checks and deletes one interface, as Multus asks", async () => {
    const [pod, far] = [await lab.a.addPod("multus"), await lab.join(lab.b, "far", "blue")];
    const { output } = await call("ADD", pod);
    const own = await addressesOn(pod, "net1");
    expect(output.interfaces[1]).toMatchObject({ name: "net1", sandbox: pod.path, mtu: 1450 });
    expect(output.ips.map(({ address }) => address)).toEqual([`${own[0]}/32`, `${own[1]}/128`]);
    await expectTraffic(pod, own, far.extra);
    expect((await call("ADD", pod)).output.code).toBe(100);
    expect((await call("ADD", pod, {}, "net2")).exitCode).toBe(0);
    for (const verb of ["CHECK", "STATUS", "DEL", "DEL"]) expect((await call(verb, pod)).exitCode).toBe(0);
    expect(await linksIn(pod)).toEqual(["lo", "eth0", "net2"]);
    expect((await call("STATUS", pod, { network: "absent" })).output.code).toBe(50);
    expect((await call("ADD", pod, { subnets: ["10.1.0.0/24"] })).output.code).toBe(7);
  });

  test("GC frees what its own config made and the runtime does not list, and no more", async () => {
    const [kept, lost] = [await lab.join(lab.a, "kept", "lan"), await lab.join(lab.a, "lost", "lan")];
    const attached = await fresh();
    await podwire("attach", "lan", "--netns", attached.name);
    for (const pod of [kept, lost]) await call("ADD", pod, {}, "data");
    const valid = (ifname: string) => ({ "cni.dev/valid-attachments": [{ containerID: kept.name, ifname }] });

    await call("GC", undefined, valid("data"));
    expect(await linksIn(lost)).toEqual(["lo", "eth0", "net1"]);
    await call("GC", undefined, { name: "podwire", network: undefined, ...valid("eth0") });
    expect(await linksIn(lost)).toEqual(["lo"]);
    expect(await linksIn(kept)).toEqual(["lo", "eth0", "net1", "data"]);
    expect(await linksIn(attached)).toEqual(["lo", "net1"]);
  });
});

describe("attach", () => {
  test("waits for its namespace, and a wire for its other end", async () => {
    const [first, second] = [await fresh(), await fresh()];
    await first.remove();
    const waiting = lab.a.namespace.start(onNode("attach", "patch", "--netns", first.name));
    await eventually(() => waiting.log().includes("waiting for a network namespace"));
    await run(["ip", "netns", "add", first.name]);
    expect(await waiting.exited).toBe(0);
    const far = await lab.join(lab.b, "other-end", "patch");
    await expectTraffic(first, ["10.82.0.1"], far.extra);

    // An attachment ends with its namespace.
    await far.del();
    expect((await podwire("attach", "patch", "--netns", second.path, "-o", "json")).stdout).toContain("10.82.0.2/30");
    await second.remove();
    await eventually(async () => expect(await lab.statusOf("patch")).toMatchObject({ attachments: 1 }));
  });

  test("finds one attachment by a process, a name and a path", async () => {
    const namespace = await fresh();
    const sleeper = namespace.start(["sh", "-c", "echo in; exec sleep 600"]);
    await eventually(() => sleeper.log() !== "");
    const made = JSON.parse((await podwire("attach", "BLUE", "--pid", `${sleeper.pid}`, "-o", "json")).stdout);
    expect(made).toMatchObject({ network: "blue", interface: "net1", gateways: ["169.254.1.1", "fe80::1"] });
    expect((await podwire("attach", "blue", "--netns", namespace.name)).stderr).toMatch(/already attached/);
    expect((await podwire("detach", "blue", "--netns", namespace.path)).stdout).toMatch(/is detached/);
    expect(await linksIn(namespace)).toEqual(["lo"]);
    expect(await podwire("detach", "blue", "--netns", namespace.path)).toMatchObject({ exitCode: 0 });
  });

  test("detach removes a TAP whose veth was deleted under it", async () => {
    const namespace = await fresh();
    await podwire("attach", "lan", "--netns", namespace.name, "--tap");
    await namespace.ip(`link delete ${(await linksIn(namespace)).find((name) => name.startsWith("pw"))}`);
    expect((await podwire("detach", "lan", "--netns", namespace.name)).stdout).toMatch(/is detached/);
    expect(await linksIn(namespace)).toEqual(["lo"]);
  });

  test("detach knows a Network that nothing on the node has joined", async () => {
    await lab.create("unused", { type: "routed", pool: { ipv4: "10.99.0.0/24" } });
    const namespace = await fresh();
    await eventually(async () =>
      expect((await podwire("detach", "unused", "--netns", namespace.name)).stdout).toMatch(/was not attached/),
    );
    expect(existsSync(`${lab.a.stateDir}/networks/v1/unused`)).toBe(false);
  });

  test("says that it needs root, and leaves nothing", async () => {
    // With a member on the node, the Network's own links are there already.
    await lab.join(lab.a, "member", "lan");
    const [namespace, before] = [await fresh(), await linksIn(lab.a.namespace)];
    const command = ["setpriv", "--bounding-set=-all", ...onNode("attach", "lan", "--netns", namespace.name)];
    expect(await lab.a.namespace.attempt(command)).toMatchObject({
      exitCode: 3,
      stderr: expect.stringMatching(/as root/),
    });
    expect(before).toEqual(expect.arrayContaining(await linksIn(lab.a.namespace)));
  });

  test.concurrent.each([
    [["attach", "lan"], 2, /--netns or --pid/],
    [["attach", "../lan", "--pid=1"], 2, /is not a Network's name/],
    [["attach", "lan", "--pid=x"], 2, /--pid/],
    [["attach", "lan", "--netns=x", "--ifname=a b"], 2, /--ifname/],
    [["attach", "absent", "--netns=podwire-test-never"], 1, /network absent does not exist/],
    [["attach", "lan", "--netns=podwire-test-never", "--timeout=100ms"], 1, /there is no network namespace at/],
    [["attach", "lan", "--netns=/proc/self/ns/net"], 1, /is the host's own network namespace/],
    [["detach", "absent", "--netns=podwire-test-never"], 1, /knows no network absent/],
  ])("%j fails with %i", async (args, exitCode, message) => {
    expect(await podwire(...args)).toMatchObject({ exitCode, stderr: expect.stringMatching(message) });
    expect(existsSync(`${lab.a.stateDir}/networks/v1/absent`)).toBe(false);
  });
});
