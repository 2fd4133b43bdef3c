// A pod that joins just as its node leaves the Network. A slow nft holds the agent in the middle of that.
import { existsSync, writeFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import type { AgentHost } from "../../support/agent.ts";
import { eventually, suiteScope } from "../../support/index.ts";
import { addressesOn, expectTraffic } from "./inspect.ts";
import { type NetworkLab, startNetworkLab } from "./lab.ts";

const TYPES = ["routed", "bridged", "wire"];
const scope = suiteScope();
const dir = scope.tempDir();
const [armed, busy] = [`${dir}/armed`, `${dir}/busy`];
const SLOW_NFT = `#!/bin/sh
PATH=\${PATH#*:}
script=$(cat)
case $script in *"delete "*" inet podwire-networks"*) [ -e ${armed} ] && mv ${armed} ${busy} && sleep 1; esac
printf '%s\\n' "$script" | nft "$@" || exit
rm -f ${busy}
`;
let lab: NetworkLab;
let node: AgentHost;
let count = 0;

beforeAll(async () => {
  writeFileSync(`${dir}/nft`, SLOW_NFT, { mode: 0o755 });
  lab = await startNetworkLab(scope);
  node = await lab.startNode("slow", { env: { PATH: `${dir}:${process.env.PATH}` } });
});

/** Gives the pod, which must be served at its first try, by devices that are not removed under it. */
async function rejoin(type: string) {
  const name = `net-${++count}`;
  const number = await lab.create(name, { type, pool: { ipv4: `10.${80 + count}.0.0/24` } });
  const far = await lab.join(lab.b, `far-${count}`, name);
  const pod = await lab.join(node, name, name);
  await expectTraffic(pod, pod.extra, far.extra);
  const tunnel = async () => (await node.namespace.ipJson(`link show pw-vx${number}`))[0].ifindex;

  writeFileSync(armed, "");
  await pod.del();
  await eventually(() => existsSync(busy));
  const { output } = await node.call("ADD", pod, name, { annotations: { "podwire.io/networks": name } });
  expect(output).toHaveProperty("ips");
  const first = await tunnel();
  await eventually(() => !existsSync(busy));
  await expectTraffic(pod, await addressesOn(pod, "net1"), far.extra);
  expect(await tunnel()).toBe(first);
  return pod;
}

test.each(TYPES)("%s: a pod that comes once the devices are gone waits for new ones", async (type) => {
  await (await rejoin(type)).del();
  await eventually(async () =>
    expect(await node.namespace.run(["nft", "list tables"])).not.toContain("podwire-networks"),
  );
});

// While another Network stays, nft runs before the devices go.
test("a pod that comes just before the devices go is not wired to them", async () => {
  await lab.create("stays", { type: "routed", pool: { ipv4: "10.80.0.0/24" } });
  await lab.join(node, "stays", "stays");
  for (const type of TYPES) await rejoin(type);
});
