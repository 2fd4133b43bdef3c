import { expect, test } from "vitest";
import { parse } from "yaml";
import { createProgram } from "../../controller/cli/program.ts";
import manifest from "../../package.json" with { type: "json" };
import { eventually, Namespace, PODWIRE, run, testScope } from "../support/index.ts";

test("it knows its version", async () => {
  expect(await run([PODWIRE, "--version"])).toBe(manifest.version);
  expect(JSON.parse(await run([PODWIRE, "version", "-o", "json"]))).toMatchObject({ version: manifest.version });
});

test("wherever there is -o json there is -o yaml, with the same data", async () => {
  const commands = createProgram().commands.flatMap((command) => [command, ...command.commands]);
  const choices = commands.flatMap(({ options }) => options.filter(({ short }) => short === "-o"));
  expect(choices.length).toBeGreaterThan(15);
  for (const { argChoices } of choices) expect(argChoices).toEqual(expect.arrayContaining(["json", "yaml"]));
  const info = (format: string) => run([PODWIRE, "ip", "info", "fd00::/8", "10:20:30:40:50:00", "-o", format]);
  expect(parse(await info("yaml"), { version: "1.1" })).toEqual(JSON.parse(await info("json")));
});

test.each([
  ["podwire fl", "flows"],
  ["podwire doctor --al", "--all"],
  ["podwire ip me", "merge"],
  ["podwire ip split 10.0.0.0/8 --le", "--length"],
  ["podwire status -o y", "yaml"],
  ["podwire completion z", "zsh"],
])("bash completes %j to %s", async (line, word) => {
  const complete = `COMP_WORDS=(${line}); COMP_CWORD=${line.split(" ").length - 1}; _podwire; echo "\${COMPREPLY[*]}"`;
  expect(await run(["bash", "-ec", `source <("$0" completion bash); ${complete}`, PODWIRE])).toBe(word);
});

test.each(createProgram().commands.map((command) => command.name()))("the help of %s has an example", async (name) => {
  expect(await run([PODWIRE, name, "--help"])).toMatch(new RegExp(`Examples?:\n +podwire ${name}`));
});

test.each([
  [["agnet"], 2, /Did you mean agent/],
  [["agent"], 2, /give --node-name, PODWIRE_NODE_NAME/],
  [["agent", "--node-name=a", "--no-masquerade=x", "--no-masquerade=10.0.0.0/8"], 2, /--no-masquerade: "x"/],
  [["controller", "--mode=vxlan"], 2, /unknown option/],
  [["controller", "--config=/dev/null/\x1b[2J"], 2, /cannot read the config file \/dev\/null\/\\u001b/],
  [["controller", "--store=dir:/dev/null/store"], 1, /cannot keep a store in/],
])("%j fails with %i and one line", async (args, exitCode, message) => {
  const outcome = await (await Namespace.create(testScope())).attempt([PODWIRE, ...args], {
    env: { KUBECONFIG: "/dev/null" },
  });
  expect(outcome).toEqual({ exitCode, stdout: "", stderr: expect.stringMatching(/^podwire: .*$/) });
  expect(outcome.stderr).toMatch(message);
});

test("cleanup reports, and with --wait stays until it is told to stop", async () => {
  const scope = testScope();
  const host = await Namespace.create(scope);
  const command = [
    PODWIRE,
    "cleanup",
    ...["cni-bin", "cni-conf", "state"].map((name) => `--${name}-dir=${scope.tempDir()}`),
  ];
  const waiting = host.start([...command, "--wait"]);
  await eventually(() => waiting.log() !== "");
  expect(JSON.parse(await host.run([...command, "-o", "json"]))).toEqual({ removed: expect.any(Array) });
  expect(process.kill(waiting.pid, 0)).toBe(true);
  expect(await waiting.stop()).toBe(0);
});
