// All that the release offers to users and programs without a cluster is still there. Each list is read from the
// release itself: its help, its manual, its manifests and its library.
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { callPlugin, Namespace, run, suiteScope } from "../../support/index.ts";
import { type Build, releasedBuild, WORKING_TREE } from "./builds.ts";
import { expectKept, typesOnly } from "./compare.ts";
import { annotationsOf, crdsOf, readText, readYaml, schemaFields } from "./manifests.ts";

const RELEASE = await releasedBuild();
const scope = suiteScope();
let host: Namespace;

beforeAll(async () => {
  host = await Namespace.create(scope, "host");
});

/** Runs a command where it can reach no cluster, and none of the machine's own directories. */
function podwire({ executable }: Build, args: string[], env: Record<string, string> = {}) {
  const cwd = scope.tempDir();
  const apart = { PODWIRE_STATE_DIR: "state", PODWIRE_CNI_BIN_DIR: "bin", PODWIRE_CNI_CONF_DIR: "net.d" };
  return host.attempt([executable, ...args], { cwd, env: { KUBECONFIG: join(cwd, "absent"), ...apart, ...env } });
}

/** Gives the release's reading, so that a test can check that it found something. */
async function expectKeptBy<T>(read: (build: Build) => T | Promise<T>): Promise<T> {
  const [before, now] = await Promise.all([read(RELEASE), read(WORKING_TREE)]);
  expectKept(before, now);
  return before;
}

/** The entries of one section of a command's help, each as its term and its description. */
function sectionOf(help: string, title: string): string[][] {
  const section = help.split("\n\n").find((part) => part.startsWith(`${title}:\n`)) ?? "";
  const entries = section.split(/\n {2}(?=\S)/).slice(1);
  return entries.map((entry) => entry.replace(/\n +/g, " ").split(/ {2,}/));
}

/** A command's flags, and its subcommands with theirs. */
async function helpOf(build: Build, ...command: string[]) {
  const { stdout } = await podwire(build, [...command, "--help"]);
  const flags = sectionOf(stdout, "Options").flatMap(([term, description = ""]) => {
    const choices = /choices: ((?:"[^"]*"(?:, )?)+)/.exec(description)?.[1].match(/\w+/g);
    // A default of several words is a description, and not a value.
    const fallback = /default: (\S+)\)/.exec(description)?.[1];
    const value = /[<[]/.exec(term)?.[0] ?? "none";
    return term.match(/(?<=^|, )-[-\w]+/g).map((flag) => [flag, { value, choices, default: fallback }]);
  });
  const commands = {};
  for (const [term] of sectionOf(stdout, "Commands")) {
    const [name] = term.split(" ");
    if (name !== "help") commands[name] = await helpOf(build, ...command, name);
  }
  return { flags: Object.fromEntries(flags), commands };
}

test("every command and flag, with its choices and its default", async () => {
  const { commands } = await expectKeptBy(async (build) => {
    const help = await helpOf(build);
    // The cluster's own ranges come before this default. test/kube/addresses/default-pool.test.ts checks both.
    help.commands.controller.flags["--cluster-cidr"].default = undefined;
    return help;
  });
  expect(commands.agent.flags["--vxlan-port"]).toEqual({ value: "<", default: "4789" });
  expect(commands.ip.commands.split.flags["-o"].choices).toEqual(["table", "json"]);
});

test.each(["controller", "agent"])("every config key and variable of the %s is still read", async (role) => {
  // No setting takes this value, so a daemon that reads it exits before it starts, and says where it came from.
  const bad = "~bad";
  const rows = readText(RELEASE, "docs/configuration.md").matchAll(/^\| `(\w+)` \| `(--[\w-]+)` \| `(\w+)`/gm);
  const { flags } = await helpOf(RELEASE, role);
  const settings = rows.filter(([, , flag]) => flag in flags).toArray();
  expect(Object.keys(flags).filter((flag) => !settings.some((row) => row[2] === flag))).toEqual([
    "--config",
    "-h",
    "--help",
  ]);

  const file = join(scope.tempDir(), "podwire.yaml");
  const common = [role, ...(role === "agent" ? ["--node-name=a"] : [])];
  for (const [, key, , variable] of settings) {
    writeFileSync(file, `${key}: "${bad}"\n`);
    const [byKey, byVariable] = await Promise.all([
      podwire(WORKING_TREE, common, { PODWIRE_CONFIG: file }),
      podwire(WORKING_TREE, common, { [variable]: bad }),
    ]);
    expect.soft(byKey, key).toMatchObject({ exitCode: 2, stderr: expect.stringContaining(key) });
    // An unknown key is refused too, but with no word of its value.
    expect.soft(byKey.stderr, key).toMatch(/~bad|https?:/);
    expect.soft(byVariable, variable).toMatchObject({ exitCode: 2, stderr: expect.stringContaining(variable) });
  }
});

test("the manual's examples of ip and plan give the same JSON and exit codes", async () => {
  const lines = readText(RELEASE, "docs/cli.md").match(/(?<=^\$ podwire )(ip|plan) .*/gm);
  const answers = await expectKeptBy(async (build) => {
    const answers = {};
    for (const line of [...lines, "ip merge 10.0.0.0/24 10.0.1.0/24", "ip info fd00::1 [::1]:80 02:00:00:00:00:01"]) {
      const { exitCode, stdout } = await podwire(build, [...line.split(" "), "-o", "json"]);
      answers[line] = { exitCode, output: JSON.parse(stdout) };
    }
    return answers;
  });
  expect(Object.keys(answers).length).toBeGreaterThan(10);
});

test("commands that fail keep their exit codes", async () => {
  const store = `--store=dir:${scope.tempDir()}/store`;
  const input = JSON.stringify({ apiVersion: "v1", kind: "Namespace", metadata: { name: "default" } });
  await run([RELEASE.executable, "apply", "-f", "-", store], { input });
  const reading = ["status", "whois 10.0.0.1", "get pools absent", "explain a b --port 80", "delete pool absent"];
  const lines = [
    ...["absent", "status --absent", "agent", "ip merge 010.0.0.1", "plan --cidr 10.0.0.0/30", "apply -f absent"],
    ...["ip next-free 10.0.0.0/24 10.0.0.0/24 --length 24", "doctor", "attach lan"],
    "cleanup --state-dir=state --cni-bin-dir=bin --cni-conf-dir=net.d",
    ...reading.flatMap((line) => [`${line} ${store}`, `${line} --store=dir:absent`]),
  ];
  const codes = await expectKeptBy(async (build) => {
    const codes = {};
    for (const line of lines) codes[line] = (await podwire(build, line.split(" "))).exitCode;
    return codes;
  });
  expect(new Set(Object.values(codes))).toEqual(new Set([0, 1, 2, 3]));
});

test("the plugin alone gives the same results and error codes, and each build ends what the other began", async () => {
  async function session(first: Build, second: Build) {
    const [node, pod] = [await Namespace.create(scope, "node"), await Namespace.create(scope, "pod")];
    const [stateDir, subnets] = [scope.tempDir(), ["10.9.0.0/24", "fd00:9::/64"]];
    const config = { cniVersion: "1.1.0", name: "pods", type: "podwire", stateDir, subnets, dns: { domain: "lab" } };
    async function call({ executable }: Build, verb: string, fields = {}, env = {}) {
      const options = { pod, containerId: "c1", executable, env };
      const { exitCode, output } = await callPlugin(node, verb, { ...config, ...fields }, options);
      return { exitCode, output };
    }
    const add = await call(first, "ADD");
    const calls = {
      add,
      version: await call(second, "VERSION"),
      status: await call(second, "STATUS"),
      check: await call(second, "CHECK", { prevResult: add.output }),
      again: await call(second, "ADD"),
      taken: await call(second, "ADD", { runtimeConfig: { ips: ["10.9.0.2"] } }, { CNI_IFNAME: "eth1" }),
      del: await call(second, "DEL"),
      gone: await call(second, "CHECK", { prevResult: add.output }),
      unsupportedVersion: await call(second, "ADD", { cniVersion: "0.1.0" }),
      unsupportedKey: await call(second, "ADD", { ipMasq: true }),
      badValue: await call(second, "ADD", { mtu: 1 }),
      badVariable: await call(second, "ADD", {}, { CNI_IFNAME: "a/b" }),
      noNamespace: await call(second, "ADD", {}, { CNI_NETNS: join(stateDir, "absent") }),
      oldResult: await call(second, "ADD", { cniVersion: "0.3.1", mtu: 1400 }),
    };
    return typesOnly(calls, ["msg", "details", "sandbox", "mac"]);
  }
  const before = await session(RELEASE, RELEASE);
  expect([before.add.exitCode, before.check.exitCode, before.again.output.code]).toEqual([0, 0, 100]);
  expectKept(before, await session(RELEASE, WORKING_TREE));
  expectKept(before, await session(WORKING_TREE, RELEASE));
});

test("every CRD keeps its names, versions, columns and fields, and takes all that it took", async () => {
  const fieldsIn = (build: Build) =>
    Object.fromEntries(
      Object.entries(crdsOf(build)).flatMap(([kind, { versions }]) =>
        versions.flatMap(({ name, schema }) =>
          schemaFields(schema.openAPIV3Schema).map(([path, field]) => [`${kind}/${name} ${path}`, field]),
        ),
      ),
    );
  const withoutSchemas = (build: Build) =>
    JSON.parse(JSON.stringify(crdsOf(build), (key, value) => (key === "schema" ? undefined : value)));
  await expectKeptBy(withoutSchemas);

  const [before, now] = [fieldsIn(RELEASE), fieldsIn(WORKING_TREE)];
  for (const [path, was] of Object.entries(before)) {
    const is = now[path];
    const kept = { type: was.type, default: was.default, enum: is?.enum && was.enum };
    expectKept({ [path]: kept }, { [path]: is });
    expect(was.required ?? [], `${path} requires more`).toEqual(expect.arrayContaining(is.required ?? []));
    for (const key of Object.keys(is).filter((key) => /^(min|max)/.test(key))) {
      const isAsWide = key.startsWith("min") ? is[key] <= was[key] : is[key] >= was[key];
      expect(isAsWide, `${path} has a tighter ${key}`).toBe(true);
    }
  }
});

test("the executable still knows every annotation and Event reason", async () => {
  const textsOf = (build: Build) => {
    const bundles = readdirSync(join(build.root, "dist/bundles")).filter((name) => name.endsWith(".cjs"));
    // The bundler breaks long lines, inside strings too.
    return bundles.map((name) => readText(build, `dist/bundles/${name}`).replaceAll("\\\n", "")).join("");
  };
  const [before, now] = [textsOf(RELEASE), textsOf(WORKING_TREE)];
  const manual = readdirSync(join(RELEASE.root, "docs")).map((page) => readText(RELEASE, `docs/${page}`));
  const words = manual.join("").match(/(?<=`)[A-Z][a-z]\w+(?=`)/g);
  const names = [...annotationsOf(RELEASE), ...words.filter((word) => before.includes(`"${word}"`))];
  expect(names).toEqual(expect.arrayContaining(["podwire.io/sticky", "PodFenced", "Overlap"]));
  // A monitor's reason is a key, which the bundler leaves unquoted.
  const isKnown = (name: string) => now.includes(`"${name}"`) || new RegExp(`[{,]\\s*${name}:`).test(now);
  expect(names.filter((name) => !isKnown(name))).toEqual([]);
});

test("the chart keeps its values, the alerts their names, and the package its entry points", async () => {
  await expectKeptBy((build) => {
    const { bin, exports } = JSON.parse(readText(build, "package.json"));
    const { groups } = readYaml(build, "manifests/monitoring/alerts.yaml");
    return {
      // `config` holds settings, which have their own test.
      values: typesOnly({ ...readYaml(build, "manifests/chart/values.yaml"), config: {} }, [
        "cpu",
        "memory",
        "replicas",
      ]),
      alerts: groups.flatMap(({ rules }) => rules.map(({ alert }) => alert)),
      bin: Object.keys(bin),
      exports: Object.keys(exports),
    };
  });
});

test("podwire/ip keeps every export, type and member", async () => {
  const compiled = scope.tempDir();
  await run(["tsc", "-p", join(WORKING_TREE.root, "shared/ip"), "--outDir", compiled], { timeoutMs: 120_000 });
  writeFileSync(join(compiled, "package.json"), '{ "type": "module" }');

  const { exported, members } = await expectKeptBy(async (build) => {
    const dir = build === RELEASE ? join(RELEASE.root, "dist/ip") : compiled;
    const library = await import(join(dir, "index.js"));
    const membersOf = (owner = {}) => Reflect.ownKeys(owner).map(String);
    const clauses = readText({ ...build, root: dir }, "index.d.ts").match(/(?<=\{).*?(?=\})/gs);
    return {
      exported: clauses.flatMap((clause) => clause.match(/\w+(?=\s*(,|$))/g)),
      members: Object.fromEntries(
        Object.entries(library).map(([name, value]) => [
          name,
          { static: membersOf(value), instance: membersOf(value.prototype) },
        ]),
      ),
    };
  });
  expect(exported).toEqual(expect.arrayContaining(["Family", ...Object.keys(members)]));
  expect(members.Prefix.instance).toContain("contains");
});
