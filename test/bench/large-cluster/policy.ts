// One node with 34 pods in as many namespaces. Each pod's policy names an application of 30 pods.
import { setTimeout as pause } from "node:timers/promises";
import { agentHost } from "../../support/agent.ts";
import { eventually } from "../../support/eventually.ts";
import { memoryOf } from "../../support/usage.ts";
import { inParallel } from "../controller/bare-client.ts";
import { firstPackets, tapOf } from "../policy/first-packets.ts";
import { namespaceName, podOf } from "../policy/workload.ts";
import { median, timed } from "../run/measure.ts";
import { printFigure, printHeading } from "../run/report.ts";
import { appOfPod, type LargeCluster, NAMESPACES, pathOfPod, upTo } from "./cluster.ts";

const LOCAL_PODS = 34;
const CHANGES = 20;
const UNNAMED_CHANGES = 1000;

export async function measurePolicy({ plane, send, addPod, startController, addressOf, running }: LargeCluster) {
  const host = await plane.addBareNode("measured");
  const KUBECONFIG = await plane.serviceAccountKubeconfig("podwire-agent", { node: host.name });
  const node = agentHost(plane.scope, host, [], { KUBECONFIG });
  const controller = startController();
  await node.startAgent();
  await controller.stop();
  const pods = [];
  for (const space of upTo(LOCAL_PODS)) {
    await addPod(podOf(space, "local", node.name, { app: "app-0" }));
    const pod = await node.addPod("local", { namespace: namespaceName(space) });
    await send("PATCH", `${pathOfPod(space, "local")}/status`, { status: running(pod.addresses[0]) });
    pods.push(Object.assign(pod, { node }));
  }

  // The peer is only an object, so a pod that no policy concerns sends for it, with a route that makes it the holder.
  const peer = NAMESPACES;
  const stand = Object.assign(await node.addPod("stand-in", { namespace: "default" }), { node });
  await node.namespace.ip(`route add ${addressOf(peer)} dev ${stand.veth}`);
  const untilPackets = firstPackets(await tapOf(stand), addressOf(peer), await tapOf(pods[0]), pods[0].addresses[0]);
  await untilPackets(true);

  await node.agent().stop();
  await node.namespace.run(["nft", "delete table inet podwire-policy"]);
  const listed = () => node.namespace.run(["nft", "list map inet podwire-policy ingress_pods4"]);
  const startMs = await timed(async () => {
    node.launchAgent();
    await eventually(async () => (await listed()).match(/\d : /g).length >= 30 * LOCAL_PODS, 120_000);
  });
  await node.ready();

  const label = (pod: number, labels: object) =>
    send("PATCH", pathOfPod(pod % NAMESPACES, `pod-${pod}`), { metadata: { labels } });
  const delays: number[] = [];
  for (const change of upTo(CHANGES)) {
    const admitted = change % 2 === 1;
    await pause(1000);
    delays.push(
      await timed(() => label(peer, { app: admitted ? "app-1" : "retired" }).then(() => untilPackets(admitted))),
    );
  }

  /** The bytes that the agent receives from the API server meanwhile, bookmarks and pings among them. */
  const heardOf = async (changed: number[]) => {
    const sockets = () => node.namespace.run(["ss", "-Htni", "state", "established", "dport", "6443"]);
    const received = async () =>
      new Map(
        Array.from((await sockets()).matchAll(/:(\d+) +\S+:6443\s.*?bytes_received:(\d+)/gs), ([, port, bytes]) => [
          port,
          Number(bytes),
        ]),
      );
    const before = await received();
    await inParallel(changed, (pod) => label(pod, { touched: "yes" }));
    await pause(2000);
    return [...(await received())].reduce((sum, [port, bytes]) => sum + bytes - (before.get(port) ?? 0), 0);
  };
  const isNamed = (pod: number) => pod % NAMESPACES < LOCAL_PODS && appOfPod(pod) === 1;
  const [named, unnamed] = [
    await heardOf([peer]),
    await heardOf(
      upTo(2 * UNNAMED_CHANGES)
        .filter((pod) => !isNamed(pod))
        .slice(0, UNNAMED_CHANGES),
    ),
  ];

  printHeading("A node whose policies name 1,020 peers, among 5,000 nodes, 150,000 pods and 5,000 policies");
  printFigure("From the agent's start to enforcement", { value: startMs / 1000, unit: "s", atMost: 10 });
  printFigure("Agent, peak resident", { value: memoryOf(node.agent().pid, "VmHWM") / 1e6, unit: "MB", atMost: 150 });
  printFigure("Received for a change to one pod that it names", { value: named, unit: "B" });
  printFigure("Received for changes to 1,000 pods that it does not name", {
    value: unnamed,
    unit: "B",
    atMost: named - 1,
  });
  printFigure("From a remote pod's label to enforcement, median", { value: median(delays), unit: "ms" });
  printFigure("The same, slowest", { value: Math.max(...delays), unit: "ms", atMost: 500 });
  await node.agent().stop();
}
