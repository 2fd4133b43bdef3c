// The demo, from the release image's own executable and libraries, on a system that has neither.
import { expect, test } from "vitest";
import { runAsInit } from "./harness/init.ts";
import { shellRoot } from "./harness/roots.ts";

const SCRIPT = `
podwire demo -o json >/report
code=$?
quiet
echo "exit code: $code"
echo "report: $(tr -d ' \\n' </report)"
`;

test.for([
  { name: "Linux 5.10", root: await shellRoot("bullseye", "amd64"), system: /^system: x86_64 5\.10\./m },
  { name: "arm64", root: await shellRoot("bookworm", "arm64"), system: /^system: aarch64 /m },
])("the demo passes on $name", async ({ root, system }) => {
  const output = await runAsInit(root, SCRIPT);
  expect(output).toMatch(system);
  expect(output).toMatch(/^exit code: 0\s*$/m);
  const { reachability } = JSON.parse(/^report: (.*)/m.exec(output)[1]);
  expect(reachability.flatMap(({ probes }) => probes).filter(({ ok }) => ok)).toHaveLength(48);
  expect(new Set(reachability.map(({ path }) => path))).toEqual(new Set(["local", "direct", "vxlan"]));
});
