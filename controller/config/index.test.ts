import { readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { describe, expect, test } from "vitest";
import { testScope } from "../../test/support/index.ts";
import { agentSettings, cleanupSettings, controllerSettings } from "./index.ts";
import { flagOf, SETTINGS, variableOf } from "./table.ts";
import { UsageError } from "./usage-error.ts";

const plain = (value) => JSON.parse(JSON.stringify(value));
const agent = (flags = {}, env = {}) => plain(agentSettings({ flags: { nodeName: "a", ...flags }, env }));
const controller = (flags = {}, env = {}) => plain(controllerSettings({ flags, env }));

function file(content) {
  const config = join(testScope().tempDir(), "config.yaml");
  writeFileSync(config, content);
  return { config };
}

test("with nothing given, each role has its defaults and no other role's", () => {
  const common = { store: "kubernetes", logLevel: "info" };
  const directories = {
    cniBinDir: "/opt/cni/bin",
    cniConfDir: "/etc/cni/net.d",
    stateDir: "/var/lib/podwire",
    sysctlDir: "/proc/sys/net",
  };
  expect(cleanupSettings({ flags: {}, env: {} })).toEqual(directories);
  expect(controller()).toEqual({ ...common, blockSize: {}, quarantine: 600_000 });
  for (const store of ["dir:/state", "etcd:http://192.0.2.1:2379"]) {
    expect(controller({ store })).toMatchObject({ clusterCidr: ["10.244.0.0/16"], blockSize: { 4: 24, 6: 64 } });
  }
  expect(agent()).toMatchObject({
    ...common,
    ...directories,
    listen: { host: "127.0.0.1", port: 9277 },
    nodeIp: [],
    mode: "auto",
    noMasquerade: [],
    vxlanPort: 4789,
    vxlanChecksumOffload: true,
    networkPolicy: true,
    cooldown: 60_000,
    blockGrace: 300_000,
  });
});

test("a flag outranks a variable, which outranks the file; empty and unknown variables count for nothing", () => {
  const { config } = file("mtu: 1300\nvxlanPort: 1\ncooldown: 1s\nmode: vxlan\nclusterCidr: 10.0.0.0/8");
  const env = {
    PODWIRE_CONFIG: config,
    PODWIRE_MTU: "1400",
    PODWIRE_VXLAN_PORT: "2",
    PODWIRE_MODE: "",
    PODWIRE_PORT: "tcp://x",
  };
  expect(agent({ mtu: "1450" }, env)).toMatchObject({ mtu: 1450, vxlanPort: 2, cooldown: 1000, mode: "vxlan" });
  expect(controller({}, env).clusterCidr).toEqual(["10.0.0.0/8"]);
});

test.each([
  ["cooldown", "1h30m", 5_400_000],
  ["cooldown", "1.5S", 1500],
  ["cooldown", "250ms", 250],
  ["cooldown", "0", 0],
  ["listen", "[::1]:80", { host: "::1", port: 80 }],
  ["listen", ":80", { host: "", port: 80 }],
  ["stateDir", "state/", resolve("state")],
  ["store", "dir:here", `dir:${resolve("here")}`],
  ["nodeName", "Worker-1", "worker-1"],
])("%s reads %j", (key, text, expected) => {
  expect(agent({ [key]: text })[key]).toEqual(expected);
});

test.each([
  ["mode", "vxlna", /did you mean vxlan/],
  ["mtu", "575", /from 576 to 65535/],
  ["mtu", "1,400", /whole number/],
  ["cooldown", "60", /a number and a unit/],
  ["cooldown", "-1s", /a number and a unit/],
  ["cooldown", "30d", /limit of 24d/],
  ["listen", "9277", /HOST:PORT/],
  ["listen", "127.0.0.1:70000", /from 0 to 65535/],
  ["nodeIp", "192.0.2.1,192.0.2.2", /one of each family/],
  ["nodeIp", "0.0.0.0", /cannot reach/],
  ["nodeName", "../a", /cannot name a node/],
  ["noMasquerade", "10.0.0.1/8", /write 10.0.0.0\/8/],
  ["apiServer", "http://192.0.2.1", /https/],
  ["store", "dir:", /dir:PATH/],
  ["vxlanChecksumOffload", "maybe", /neither true nor false/],
])("%s refuses %j from any source, and names the source and the fix", (key, text, fix) => {
  const { config } = file(`\n${key}: ${JSON.stringify(text)}`);
  for (const [source, read] of [
    [flagOf(key), () => agent({ [key]: text })],
    [variableOf(key), () => agent({}, { [variableOf(key)]: text })],
    [`${key} in ${config} line 2`, () => agent({ config })],
  ]) {
    expect(read).toThrow(UsageError);
    expect(read).toThrow(`${source}: `);
    expect(read).toThrow(fix);
  }
});

describe("block sizes", () => {
  test.each([
    ["10.0.0.0/16,fd00::/48", "26,80", 26, 80],
    ["fd00::/48,10.0.0.0/16", "80,26", 26, 80],
    ["10.0.0.0/16,fd00::/48", "/26", 26, 64],
    ["fd00::/48", "80", 24, 80],
    ["fd00::/48", "24,64", 24, 64],
    ["10.0.0.0/16", "24,64", 24, 64],
    ["10.0.0.0/30,fd00::/126", "30,126", 30, 126],
  ])("%s cut by %s", (clusterCidr, blockSize, ipv4, ipv6) => {
    expect(controller({ clusterCidr, blockSize }).blockSize).toEqual({ 4: ipv4, 6: ipv6 });
  });

  test.each([
    ["26", { 4: 26 }],
    ["80", { 6: 80 }],
    ["80,26", { 4: 26, 6: 80 }],
  ])("with no clusterCidr, the values of %s tell their families", (blockSize, sizes) => {
    expect(controller({ blockSize }).blockSize).toEqual(sizes);
  });

  test.each([
    ["", "31", /--block-size: .*30 or less/],
    ["", "127", /--block-size: .*126 or less/],
    ["10.0.0.0/16", "31", /--block-size: .*30 or less/],
    ["fd00::/48", "127", /126 or less/],
    ["10.0.0.0/16", "8", /from 16 to 30/],
    ["10.0.0.0/25", "", /default blockSize.*from 25 to 30/],
    ["fd00::/48,10.0.0.0/16", "24,64", /order of the ranges/],
    ["10.0.0.0/16,10.1.0.0/16", "", /--cluster-cidr: .*one of each family/],
    ["127.0.0.0/8", "", /pods cannot have addresses/],
  ])("%s cannot be cut by %j", (clusterCidr, blockSize, fix) => {
    expect(() => controller({ clusterCidr, blockSize })).toThrow(fix);
  });
});

describe("the config file", () => {
  const clean = "mode: vxlan\nmtu: 1400\nvxlanChecksumOffload: false\nnoMasquerade:\n  - 10.0.0.0/8\n  - fd00::/8\n";
  const json = {
    mode: "vxlan",
    mtu: 1400,
    vxlanChecksumOffload: false,
    noMasquerade: "10.0.0.0/8, fd00::/8",
    apiServer: null,
  };

  test.each([
    ["YAML", clean],
    ["JSON with tabs", JSON.stringify(json, undefined, "\t")],
    ["Windows text", `\ufeff${clean.replaceAll("\n", "\r\n")}`],
    ["UTF-16", Buffer.from(`\ufeff${clean}`, "utf16le")],
    ["capitals", clean.toUpperCase()],
    ["markers and comments", `---\n# ours\n${clean}\nlisten:\n---\n`],
  ])("reads the same as %s", (_, content) => {
    expect(agent(file(content))).toEqual({
      ...agent(),
      mode: "vxlan",
      mtu: 1400,
      vxlanChecksumOffload: false,
      noMasquerade: ["10.0.0.0/8", "fd00::/8"],
    });
  });

  test("may be empty", () => {
    expect(agent(file("# nothing yet\n"))).toEqual(agent());
  });

  test.each([
    [
      "a misspelt key",
      "mode: auto\nclusterCdir: 10.0.0.0/8",
      /"clusterCdir" in .* line 2 is not a setting; did you mean clusterCidr\?/,
    ],
    ["a key like no other", "__proto__: x", /the settings are store, /],
    ["a key twice", "mtu: 1400\nMTU: 1500", /line 2 repeats mtu in .* line 1/],
    ["a list for one value", "mode: [vxlan]", /mode in .* must be a single value/],
    ["a nested list", "nodeIp: &a [*a]", /nothing nested/],
    ["broken syntax", 'mode: auto\nmtu: "1400', /line 2 is neither YAML nor JSON/],
    ["no map", "mode=vxlan", /holds no settings/],
    ["too much depth", `nodeIp: ${"[".repeat(50_000)}${"]".repeat(50_000)}`, /nested/],
    ["too many bytes", "#".repeat(2 ** 18 + 1), /larger than the limit/],
  ])("with %s is refused", (_, content, message) => {
    expect(() => agent(file(content))).toThrow(message);
  });
});

test("the manual lists every setting with its flag, its variable and its default", () => {
  const rows = readFileSync(join(import.meta.dirname, "../../docs/configuration.md"), "utf8").split("\n");
  for (const [key, setting] of Object.entries(SETTINGS)) {
    const row = rows.find((line) => line.startsWith(`| \`${key}\` |`));
    const defaults = typeof setting.default === "object" ? Object.values(setting.default) : [setting.default];
    for (const text of [flagOf(key), variableOf(key), ...defaults.filter(Boolean)])
      expect(row ?? key).toContain(`\`${text}\``);
  }
});
