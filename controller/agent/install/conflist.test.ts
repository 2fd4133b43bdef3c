import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { describe, expect, test } from "vitest";
import { testScope } from "../../../test/support/index.ts";
import { conflictingConfigs, conflistProblems } from "./config-problems.ts";
import { CONFLIST, DAMAGED_CONFLIST, installConflist } from "./conflist.ts";

const STATE = "/var/lib/podwire";
const capabilities = { portMappings: true, bandwidth: true, ips: true, "io.kubernetes.cri.pod-annotations": true };
const OWN = { type: "podwire", stateDir: STATE, mtu: 1450, capabilities };
/** As the first release wrote it. */
const RELEASED = { cniVersion: "1.0.0", cniVersions: ["1.0.0", "1.1.0"], name: "podwire", plugins: [OWN] };
const MESH = { name: "istio-cni", type: "istio-cni", exclude_namespaces: ["kube-system", "größe"] };
const MESHED = { ...RELEASED, cniVersions: ["1.0.0"], plugins: [OWN, MESH] };
const FLANNEL = { name: "cbr0", cniVersion: "1.0.0", plugins: [{ type: "flannel" }] };

function directory(files: Record<string, unknown> = {}) {
  const dir = testScope().tempDir();
  const path = `${dir}/${CONFLIST}`;
  const age = () => fs.lutimesSync(path, 1, 1);
  function write(content: unknown, name = CONFLIST) {
    const isRaw = typeof content === "string" || content instanceof Buffer;
    fs.writeFileSync(`${dir}/${name}`, isRaw ? content : JSON.stringify(content));
  }
  for (const [name, content] of Object.entries(files)) write(content, name);
  /** Gives the file as a runtime reads it. */
  function install(mtu = 1450) {
    installConflist(dir, STATE, mtu);
    return JSON.parse(fs.readFileSync(path, "utf8"));
  }
  return { dir, path, write, age, install, names: () => fs.readdirSync(dir).sort() };
}

describe("podwire's conflist", () => {
  test("is as the first release wrote it, until something else edits it", () => {
    const { path, install } = directory();
    install();
    expect(fs.readFileSync(path, "utf8")).toBe(`${JSON.stringify(RELEASED, null, 2)}\n`);
    expect(fs.statSync(path).mode & 0o777).toBe(0o644);
  });

  test("keeps others' plugins, their order, their keys and the file's mode when its own entry changes", () => {
    const plugins = [{ type: "before" }, OWN, MESH, { Type: "tuning" }];
    const { path, install } = directory({ [CONFLIST]: { ...RELEASED, disableCheck: true, plugins } });
    fs.chmodSync(path, 0o600);
    const expected = { ...MESHED, disableCheck: true, plugins: plugins.with(1, { ...OWN, mtu: 1300 }) };
    expect(install(1300)).toEqual(expected);
    expect(fs.statSync(path).mode & 0o777).toBe(0o600);
  });

  test("is not written again for an installer's layout and order of keys", () => {
    const sorted = (_, value) =>
      value.constructor === Object ? Object.fromEntries(Object.entries(value).sort()) : value;
    const text = JSON.stringify(MESHED, sorted, "\t").replaceAll("\n", "\r\n");
    const { path, install } = directory({ [CONFLIST]: text });
    install();
    expect(fs.readFileSync(path, "utf8")).toBe(text);
  });

  test.each([
    ["is gone", { ...MESHED, plugins: [MESH] }],
    ["is there twice", { ...MESHED, plugins: [OWN, MESH, OWN] }],
    ["was edited", { ...MESHED, name: "x", cniVersion: "0.3.1", plugins: [{ ...OWN, subnets: ["10.0.0.0/8"] }, MESH] }],
  ])("gets its own entry back where that %s", (_, content) => {
    expect(directory({ [CONFLIST]: content }).install()).toEqual(MESHED);
  });

  test("offers CNI 1.1.0 again once the mesh has left", () => {
    expect(directory({ [CONFLIST]: { ...MESHED, plugins: [OWN] } }).install()).toEqual(RELEASED);
  });

  test.each(["utf8", "utf16le"] as const)(
    "saved in %s with a byte-order mark becomes one that Go reads",
    (encoding) => {
      const { install, names } = directory({ [CONFLIST]: Buffer.from(`\ufeff${JSON.stringify(MESHED)}`, encoding) });
      expect(install()).toEqual(MESHED);
      expect(names()).toEqual([CONFLIST]);
    },
  );

  test.each([
    ["cut short", JSON.stringify(MESHED).slice(0, 90)],
    ["a list", "[]"],
    ["without plugins", '{"name":"podwire"}'],
    ["given a plugin with no type", JSON.stringify({ ...MESHED, plugins: [OWN, {}] })],
    ["given a flag that is no boolean", JSON.stringify({ ...MESHED, disableCheck: 1 })],
    ["too deep", `{"plugins":[],"a":${"[".repeat(100_000)}${"]".repeat(100_000)}}`],
    ["too large", JSON.stringify({ ...MESHED, a: "a".repeat(2 ** 20) })],
  ])("%s is left to its writer at first, then set aside and restored with its mesh", (_, text) => {
    const { dir, path, write, age, install } = directory({ [CONFLIST]: MESHED, "istio-cni": "" });
    install();
    write(text);
    installConflist(dir, STATE, 1450);
    expect(fs.readFileSync(path, "utf8")).toBe(text);
    age();
    expect(install()).toEqual(MESHED);
    expect(fs.readFileSync(`${dir}/${DAMAGED_CONFLIST}`, "utf8")).toBe(text);
    expect(conflistProblems(dir, dir)).toMatchObject([{ reason: "NetworkConfigDamaged" }]);
  });

  test.each(["", "\0\0\0\0"])("that a power cut has left as %j is replaced, with no copy", (text) => {
    const { age, install, names } = directory({ [CONFLIST]: text });
    age();
    expect(install()).toEqual(RELEASED);
    expect(names()).toEqual([CONFLIST]);
  });

  test("starts afresh when it is deleted", () => {
    const { path, install } = directory({ [CONFLIST]: MESHED });
    install();
    fs.rmSync(path);
    expect(install()).toEqual(RELEASED);
  });

  test("is read through a symlink, and never written through one", () => {
    const { dir, path, install } = directory({ target: MESHED, victim: "mine" });
    fs.symlinkSync("target", path);
    fs.symlinkSync("victim", `${path}.tmp`);
    install();
    expect(fs.readlinkSync(path)).toBe("target");
    expect(install(1300).plugins).toEqual([{ ...OWN, mtu: 1300 }, MESH]);
    expect(JSON.parse(fs.readFileSync(`${dir}/target`, "utf8"))).toEqual(MESHED);
    expect(fs.readFileSync(`${dir}/victim`, "utf8")).toBe("mine");
  });

  test.each([
    ["a dangling symlink", (path) => fs.symlinkSync("absent", path)],
    ["a symlink to itself", (path) => fs.symlinkSync(CONFLIST, path)],
    ["a directory", (path) => fs.mkdirSync(path)],
    ["a pipe", (path) => execFileSync("mkfifo", [path])],
  ])("takes the place of %s", (_, make) => {
    const { path, age, install, names } = directory();
    make(path);
    age();
    expect(install()).toEqual(RELEASED);
    expect(names()).toEqual([CONFLIST, DAMAGED_CONFLIST]);
  });

  test("turns GC off once another network is the runtime's default", () => {
    const { dir, write, install } = directory({ "02-istio-cni.conflist": MESHED, "87-podman.conflist": FLANNEL });
    expect(install()).toEqual(RELEASED);
    write({ name: "multus-cni-network", type: "multus" }, "00-multus.conf");
    expect(install()).toEqual({ ...RELEASED, disableGC: true });
    fs.rmSync(`${dir}/00-multus.conf`);
    expect(install().disableGC).toBe(true);
  });

  test("names a chained plugin that is not installed, and keeps it", () => {
    const { dir, write, install } = directory({ [CONFLIST]: MESHED });
    expect(install()).toEqual(MESHED);
    expect(conflistProblems(dir, dir)).toMatchObject([{ problem: expect.stringContaining("chains istio-cni") }]);
    write("", "istio-cni");
    expect(conflistProblems(dir, dir)).toEqual([]);
  });
});

describe("a config that sorts first", () => {
  const thin = (delegate) => ({ name: "multus-cni-network", plugins: [{ type: "multus", delegates: [delegate] }] });
  const thick = (clusterNetwork) => ({ name: "multus-cni-network", type: "multus-shim", clusterNetwork });
  const conflicts = (files) =>
    conflictingConfigs(directory({ [CONFLIST]: RELEASED, ...files }).dir).map(
      ({ reason, problem, remedy }) => `${reason}: ${problem}; ${remedy}`,
    );

  test.each([
    ["thin Multus", { "00-multus.conflist": thin(RELEASED) }],
    ["thick Multus", { "00-multus.conf": thick(`/host/etc/cni/net.d/${CONFLIST}`) }],
    ["Multus with a named cluster network", { "00-multus.conf": thick("pods") }],
    ["a mesh's own file", { "02-istio-cni.conflist": MESHED }],
    ["Multus before a mesh's own file", { "00-multus.conf": thick("/d/02-mesh.conflist"), "02-mesh.conflist": MESHED }],
    ["a file that no runtime loads", { "05-cilium.conflist.bak": FLANNEL }],
  ])("is no conflict: %s", (_, files) => expect(conflicts(files)).toEqual([]));

  test.each([
    [FLANNEL, /^OtherNetworkConfig: .* to that network; .*drain the node.*move the file.*reboot/],
    [{ name: "lab", plugins: [{ type: "podwire", subnets: ["10.9.0.0/24"] }] }, /gives new pods to that network/],
    [thin(FLANNEL), /^OtherNetworkConfig: .*delegates to network cbr0, not to podwire; keep this file/],
    [thick("/host/etc/cni/net.d/10-flannel.conflist"), /delegates to \S+flannel.conflist, not to podwire; keep this/],
    [thin({ ...RELEASED, plugins: [{ ...OWN, mtu: 1500 }] }), /^NetworkConfigOutdated: .*; restart the pod/],
    ['{"name":', /^OtherNetworkConfig: .*is not JSON.*write it again/],
  ])("is named with advice that cuts off no pod: %j", (config, expected) => {
    expect(conflicts({ "00-first.conflist": config })).toEqual([expect.stringMatching(expected)]);
  });
});
