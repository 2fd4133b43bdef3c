// Servers on a pod's own node that bind no address. An echo's client is a connected socket, as a resolver's is.
import { beforeAll, expect, test } from "vitest";
import { addTable, eventually, probe, suiteScope, testScope } from "../../support/index.ts";
import { podwireJson } from "../cli/operator.ts";
import { addEchoPod, type Lab, startLab } from "../cluster/lab.ts";
import { joinAll, type Member } from "../paths/lab.ts";

const scope = suiteScope();
const SERVICE = ["10.96.0.10", "fd00:96::10"];
let lab: Lab;

beforeAll(async () => {
  lab = await startLab(scope);
});

async function expectReplies(node: Member, pod = node.pod, targets = node.addresses) {
  for (const family of [0, 1]) expect(await probe(pod, "udp", targets[family])).toBe(pod.addresses[family]);
}

test("a UDP server answers from the node's address, also through a Service, with the agent away", async () => {
  const [node] = await joinAll(lab, "plain");
  await node.agent().stop();
  await addTable(
    testScope(),
    node.namespace,
    `chain services { type nat hook prerouting priority dstnat
      ip daddr ${SERVICE[0]} dnat ip to ${node.addresses[0]}; ip6 daddr ${SERVICE[1]} dnat ip6 to ${node.addresses[1]}; }`,
  );
  const pod = await addEchoPod(node, "client");
  await expectReplies(node, pod);
  await expectReplies(node, pod, SERVICE);
});

test("while the node has lost its addresses, pods stay reachable and start, and replies are right again after", async () => {
  const [node] = await joinAll(lab, "lapsed");
  await node.agent().stop();
  await node.namespace.ip("link delete eth0");
  const late = await addEchoPod(node, "late");
  for (const family of [0, 1]) {
    expect(await probe(late, "tcp", node.pod.addresses[family])).toBe(late.addresses[family]);
  }
  await lab.replug(node);
  await node.startAgent();
  for (const pod of [node.pod, late]) await eventually(() => expectReplies(node, pod));
  expect((await podwireJson(node, "doctor")).passed).toContain("kernel-state");
});
