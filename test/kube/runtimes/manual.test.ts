import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { CODE } from "../../../cni/protocol/errors.ts";
import { Namespace, testScope, veth } from "../../support/index.ts";
import { CHECKOUT } from "../harness/images.ts";
import { startMachine } from "../harness/machine.ts";
import { tools } from "../harness/tools.ts";

const [CNITOOL, REFERENCE] = [await tools("cnitool"), await tools("plugins")];
const page = readFileSync(`${CHECKOUT}/docs/plugin.md`, "utf8");

test("the manual's examples run as they stand, and its rule lets a container out", async () => {
  const scope = testScope();
  const [host, outside] = [await Namespace.create(scope, "host"), await Namespace.create(scope, "outside")];
  await veth(
    { namespace: host, name: "uplink", addresses: ["192.0.2.1/24", "2001:db8::1/64"] },
    { namespace: outside, name: "lan", addresses: ["192.0.2.2/24", "2001:db8::2/64"] },
  );
  const machine = await startMachine(host, "manual", { archives: [], programs: [CNITOOL] });
  mkdirSync(machine.file("/opt/cni/bin"), { recursive: true });
  symlinkSync(`${REFERENCE}/bridge`, machine.file("/opt/cni/bin/bridge"));

  const examples = [...page.matchAll(/^```sh\n(.*?)^```/gms)].map(([, lines]) => lines);
  // The outside has no route back to a container, so only a masqueraded ping is answered.
  const reachOut = `cnitool add pods /run/netns/web
    for address in 192.0.2.2 2001:db8::2; do ip netns exec web ping -c 1 -w 10 $address; done`;
  const output = await machine.run(["sh", "-ec", ['cd "$0"', ...examples, reachOut].join("\n"), CHECKOUT]);
  expect([...output.matchAll(/bytes from (\S+):/g)].map(([, address]) => address)).toEqual([
    "10.244.1.2",
    "10.9.0.100",
    "192.0.2.2",
    "2001:db8::2",
  ]);
});

test("the manual lists every error code", () => {
  expect([...page.matchAll(/^\| (\d+) +\|/gm)].map(([, code]) => Number(code))).toEqual(Object.values(CODE));
});
