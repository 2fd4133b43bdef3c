// A pod that joins just as its node leaves the Network. A slow nftables transaction holds the agent in the middle.
import { readdirSync, readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import type { AgentHost } from "../../support/agent.ts";
import { eventually, suiteScope, testScope } from "../../support/index.ts";
import { addressesOn, expectTraffic } from "./inspect.ts";
import { type NetworkLab, startNetworkLab } from "./lab.ts";

const TYPES = ["routed", "bridged", "wire"];
const scope = suiteScope();
let lab: NetworkLab;
let node: AgentHost;
let count = 0;

beforeAll(async () => {
  lab = await startNetworkLab(scope);
  node = await lab.startNode("slow");
});

/** Delays each transaction by a second. They are what the agent's other threads write to a netfilter socket. */
async function slowTransactions() {
  const { pid } = node.agent();
  const threads = readdirSync(`/proc/${pid}/task`).filter((id) => id !== String(pid));
  const sockets = readFileSync(`/proc/${pid}/net/netlink`, "utf8").matchAll(/^\S+ 12 .* (\d+) *$/gm);
  const strace = node.namespace.start([
    ...["strace", "--trace=write", "--inject=write:delay_enter=1s", "--string-limit=200"],
    ...threads.map((id) => `--attach=${id}`),
    ...Array.from(sockets, ([, inode]) => `--trace-path=socket:[${inode}]`),
  ]);
  await eventually(() => strace.log().match(/attached/g)?.length === threads.length);
  return strace;
}

/** Gives the pod, which must be served at its first try, by devices that are not removed under it. */
async function rejoin(type: string) {
  const name = `net-${++count}`;
  const number = await lab.create(name, { type, pool: { ipv4: `10.${80 + count}.0.0/24` } });
  const far = await lab.join(lab.b, `far-${count}`, name);
  const pod = await lab.join(node, name, name);
  await expectTraffic(pod, pod.extra, far.extra);
  const tunnel = async () => (await node.namespace.ipJson(`link show pw-vx${number}`))[0].ifindex;

  const strace = await slowTransactions();
  await pod.del();
  await eventually(() => expect(strace.log()).toContain("podwire-networks"));
  const { output } = await node.call("ADD", pod, name, { annotations: { "podwire.io/networks": name } });
  expect(output).toHaveProperty("ips");
  const first = await tunnel();
  await eventually(() => expect(strace.log()).toContain("(DELAYED)"));
  await strace.stop();
  await expectTraffic(pod, await addressesOn(pod, "net1"), far.extra);
  expect(await tunnel()).toBe(first);
  return pod;
}

const expectNoTable = () =>
  eventually(async () => expect(await node.namespace.run(["nft", "list tables"])).not.toContain("podwire-networks"));

test.each(TYPES)("%s: a pod that comes once the devices are gone waits for new ones", async (type) => {
  await (await rejoin(type)).del();
  await expectNoTable();
});

// While another Network stays, the table is changed before the devices go.
test("a pod that comes just before the devices go is not wired to them", async () => {
  await lab.create("stays", { type: "routed", pool: { ipv4: "10.80.0.0/24" } });
  const pods = [await lab.join(node, "stays", "stays")];
  testScope().defer(async () => {
    for (const pod of pods) await pod.del();
    await expectNoTable();
  });
  for (const type of TYPES) pods.push(await rejoin(type));
});
