// How soon a router leads to a sticky pod that has moved, and what a router's full table costs the agent.
import { setTimeout as pause } from "node:timers/promises";
import { startBird } from "../lab/bgp/routers.ts";
import { startBgpSite } from "../lab/bgp/site.ts";
import { stickyPod } from "../lab/bgp/sticky.ts";
import { echoServer, eventually, probe } from "../support/index.ts";
import { busyMs, memoryOf } from "../support/usage.ts";
import { benchmark, median, timed } from "./run/measure.ts";
import { printFigure, printHeading, printRatio } from "./run/report.ts";

const MOVES = 10;
const ROUTES = 1_000_000;
/** How many different paths the routes have. Those of one path can share a message. */
const PATHS = 100_000;
const SETTLE_S = 15;

await benchmark(async (scope) => {
  const site = await startBgpSite(scope);
  const config = site.manual.read("bird.conf");
  const bird = await startBird(site.router, config);
  const nodes = await Promise.all([site.startNode("a"), site.startNode("b", { link: 2 })]);
  const { pid } = nodes[0].agent();
  const privateMib = () => memoryOf(pid, "RssAnon") / 2 ** 20;
  async function sampleMemory(): Promise<number[]> {
    const samples = [];
    for (let second = 0; second < SETTLE_S; second++) samples.push(await pause(1000).then(privateMib));
    return samples;
  }
  const unused = await sampleMemory();
  await site.addPeer({ connectRetrySeconds: 1 });
  await site.expectLearnt(await site.blocksOf(...nodes));
  const idle = await sampleMemory();

  printHeading("BIRD between two racks and an outside host");
  printRatio("The agent's private memory with a session", {
    ours: idle,
    theirs: unused,
    peer: "with none",
    unit: "MiB",
  });
  const sticky = await stickyPod(site);
  const waits = [];
  for (let move = 0; move < MOVES; move++) {
    const pod = await sticky.startOn(nodes[move % 2]);
    const ask = (to: string) =>
      eventually(() => probe(site.outside.namespace, "udp", to, { timeoutMs: 20 }), 30_000, 1);
    waits.push(await timed(() => echoServer(pod).then(() => Promise.all(pod.addresses.map(ask)))));
    await sticky.end(pod);
  }
  printFigure("From a sticky pod's ADD until the outside reaches it, median", { value: median(waits), unit: "ms" });
  printFigure("The same, slowest", { value: Math.max(...waits), unit: "ms", atMost: 2000 });

  await bird.stop();
  const lines = Array.from(
    { length: ROUTES },
    (_, n) =>
      `route ${16 + (n >> 16)}.${(n >> 8) & 255}.${n & 255}.0/24 blackhole { bgp_path.prepend(${100_000 + (n % PATHS)}); };`,
  );
  const table = `protocol static full { disabled; ipv4; ${lines.join("\n")} }`;
  const exporting = config
    .replace("export all", "export where source = RTS_BGP")
    .replace("export none", "export where source = RTS_STATIC");
  const full = await startBird(site.router, `${exporting}\n${table}`);
  await site.expectLearnt(await site.blocksOf(...nodes));
  const [before, busyBefore] = [await sampleMemory(), busyMs(pid)];
  await full.ask("enable full");
  const during = [];
  await eventually(async () => {
    during.push(privateMib());
    const exported = (await full.ask("show protocols all")).match(new RegExp(` ${ROUTES} exported`, "g"));
    return exported?.length === nodes.length;
  }, 180_000);
  const after = await sampleMemory();
  const received = Number(
    (await nodes[0].namespace.run(["ss", "-Htni", "dport = 179"])).match(/bytes_received:(\d+)/)[1],
  );
  printFigure("A million routes, as received", { value: received / 1e6, unit: "MB", atLeast: (4 * ROUTES) / 1e6 });
  printFigure("The agent's processor time for them", { value: busyMs(pid) - busyBefore, unit: "ms" });
  printFigure("Its peak beside before", {
    value: Math.max(...during, ...after) / median(before),
    unit: "times",
    atMost: 1.1,
  });
  printRatio("Its private memory afterwards", {
    ours: after,
    theirs: before,
    peer: "before",
    unit: "MiB",
    atMost: 1.05,
  });
});
