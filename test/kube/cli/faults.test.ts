// Faults on real kubelets, one at a time, as `status` shows them from outside the nodes. Nodes 1 and 2 route directly,
// and node 3 is behind the tunnel. CHURN_MINUTES lengthens the healthy run.
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { setTimeout as pause } from "node:timers/promises";
import { beforeAll, expect, test } from "vitest";
import { httpGet } from "../../support/agent.ts";
import { addTable } from "../../support/firewall.ts";
import { eventually, Scope, suiteScope } from "../../support/index.ts";
import { filterFrames } from "../../support/switch.ts";
import { type Cluster, installPodwire, podManifest, podwirePods, rolledOut, startCluster } from "../harness/index.ts";
import { laptopOf } from "./laptop.ts";

const CHURN_MS = 60_000 * Number(process.env.CHURN_MINUTES ?? 0.5);
const scope = suiteScope();
let cluster: Cluster;
let laptop: ReturnType<typeof laptopOf>;

const problems = async () => (await laptop.json("status")).problems;
const untilHealthy = () => eventually(async () => expect(await problems()).toEqual([]), 120_000, 1000);
const node = (number: number) => cluster.nodes[number - 1];
const system = (...words: string[]) => cluster.kubectl(["-n", "kube-system", ...words]);

beforeAll(async () => {
  cluster = await startCluster(scope, { nodes: 3 });
  await cluster.kubectl(["annotate", "node", "node-3", "podwire.io/mode=vxlan"]);
  await installPodwire(cluster);
  await rolledOut(cluster);
  for (const each of cluster.nodes) await cluster.startPod(`on-${each.name}`, each);
  laptop = laptopOf(cluster);
  await untilHealthy();
});

async function shell(undo: Scope, number: number, command: string, reverse: string) {
  await node(number).run(["sh", "-ec", command]);
  undo.defer(() => node(number).run(["sh", "-ec", reverse]));
}

interface Fault {
  title: string;
  /** The reason, and the node or workload that `status` must give. */
  shows: [string, string, RegExp];
  /** False where no agent can report it, so that it has no Event or metric of that node. */
  isReported?: false;
  inject(undo: Scope): Promise<unknown>;
}

const FAULTS: Fault[] = [
  {
    title: "a forward chain",
    shows: [
      "FirewallBlocks",
      "node-2",
      /chain FORWARD of table ip filter drops pods' packets; run iptables -I FORWARD/,
    ],
    inject: (undo) => shell(undo, 2, "iptables-nft -P FORWARD DROP", "iptables-nft -P FORWARD ACCEPT"),
  },
  {
    title: "an input chain",
    shows: ["FirewallBlocks", "node-3", /drops the tunnel's packets; insert the rule udp dport 4789 accept/],
    inject(undo) {
      const rules = "iif lo accept; ct state established,related accept; tcp dport 10250 accept";
      return addTable(
        undo,
        node(3).namespace,
        `chain in { type filter hook input priority 0; policy drop; ${rules}; }`,
      );
    },
  },
  {
    title: "a tunnel port that the network blocks",
    shows: ["PathDown", "node-3", /node-1, node-2, probes through the tunnel get no answer.*UDP port 4789/],
    inject: (undo) => filterFrames(undo, cluster.namespace, [`ip daddr ${node(3).addresses[0]} udp dport 4789 drop`]),
  },
  {
    title: "a narrow path",
    shows: ["PathNarrow", "node-2", /more than 13[05]0 bytes are lost; set mtu to 13[05]0/],
    async inject(undo) {
      const [{ address }] = await node(2).namespace.ipJson("link show eth0");
      await filterFrames(undo, cluster.namespace, [`ether daddr ${address} meta l4proto udp ip length > 1350 drop`]);
    },
  },
  {
    title: "a cloud's filter, between nodes that may not tunnel",
    shows: ["PathDown", "node-1", /node-2, probes on the link get no answer.*lets pods' addresses pass/],
    async inject(undo) {
      await cluster.kubectl(["annotate", "node", "node-1", "node-2", "podwire.io/mode=direct"]);
      undo.defer(() => cluster.kubectl(["annotate", "node", "node-1", "node-2", "podwire.io/mode-"]));
      await filterFrames(undo, cluster.namespace, ["ip saddr 10.244.0.0/16 drop"]);
    },
  },
  {
    title: "a frozen agent",
    shows: ["AgentNotReady", "node-2", /miss/],
    isReported: false,
    async inject(undo) {
      const pid = await node(2).run(["pgrep", "-f", "^/usr/bin/podwire agent"]);
      await shell(undo, 2, `kill -STOP ${pid}`, `kill -CONT ${pid} || true`);
    },
  },
  {
    title: "a node that has lost its agent's pod",
    shows: ["AgentNotReady", "node-3", /no agent's pod runs there/],
    isReported: false,
    async inject(undo) {
      // A DaemonSet that is deleted so leaves its pods, and one that is made again takes them back.
      const { metadata, ...daemonSet } = await cluster.get("daemonset", "podwire-agent", "-n", "kube-system");
      const { name, namespace, labels } = metadata;
      await system("delete", "daemonset", name, "--cascade=orphan");
      undo.defer(() =>
        cluster.apply({ ...daemonSet, metadata: { name, namespace, labels } }).then(() => rolledOut(cluster)),
      );
      await system("delete", "pod", "--field-selector=spec.nodeName=node-3", "-l", "app.kubernetes.io/component=agent");
    },
  },
  {
    title: "another CNI's config",
    shows: ["OtherNetworkConfig", "node-1", /05-other.conflist sorts before.*move the file/],
    async inject(undo) {
      const path = node(1).file("/etc/cni/net.d/05-other.conflist");
      writeFileSync(path, JSON.stringify({ cniVersion: "1.0.0", name: "other", plugins: [{ type: "bridge" }] }));
      undo.defer(() => rmSync(path));
    },
  },
  {
    title: "a chained plugin that is not installed",
    shows: ["ChainedPluginMissing", "node-2", /chains mesh-cni/],
    async inject(undo) {
      const path = node(2).file("/etc/cni/net.d/10-podwire.conflist");
      const text = readFileSync(path, "utf8");
      const conflist = JSON.parse(text);
      writeFileSync(path, JSON.stringify({ ...conflist, plugins: [...conflist.plugins, { type: "mesh-cni" }] }));
      undo.defer(() => writeFileSync(path, text));
    },
  },
  {
    title: "another network's route into the pool",
    shows: ["ForeignRoutes", "node-1", /10.244.77.0\/24 by eth0/],
    inject: (undo) => shell(undo, 1, "ip route add 10.244.77.0/24 dev eth0", "ip route delete 10.244.77.0/24"),
  },
  {
    title: "an MTU that the uplink cannot carry",
    shows: ["MtuTooLarge", "node-3", /MTU is 1500, and eth0 carries 1450/],
    async inject(undo) {
      await cluster.kubectl(["annotate", "node", "node-3", "podwire.io/mtu=1500"]);
      undo.defer(() => cluster.kubectl(["annotate", "node", "node-3", "podwire.io/mtu-"]));
    },
  },
  {
    title: "a node address that no interface has",
    shows: ["AgentFailing", "node-2", /no interface of this host has 192.0.2.222/],
    async inject(undo) {
      await cluster.kubectl(["annotate", "node", "node-2", "podwire.io/node-ip=192.0.2.222"]);
      undo.defer(() => cluster.kubectl(["annotate", "node", "node-2", "podwire.io/node-ip-"]));
    },
  },
  {
    title: "a rollout of an image that is not there",
    shows: ["RolloutStuck", "podwire-agent", /1 of 3 pods .* on node node-\d is not ready \(ErrImageNeverPull\)/],
    isReported: false,
    async inject(undo) {
      const containers = [{ name: "agent", image: "localhost/podwire:absent", imagePullPolicy: "Never" }];
      await system(
        "patch",
        "daemonset/podwire-agent",
        "-p",
        JSON.stringify({ spec: { template: { spec: { containers } } } }),
      );
      undo.defer(() => system("rollout", "undo", "daemonset/podwire-agent").then(() => rolledOut(cluster)));
    },
  },
];

test.for(FAULTS)(
  "$title is named, and clears",
  async ({ shows: [reason, name, text], isReported, inject }, { annotate }) => {
    const undo = new Scope();
    const seconds = async (work: () => Promise<unknown>) => {
      const started = performance.now();
      await work();
      return Math.round((performance.now() - started) / 1000);
    };
    let shown: number;
    try {
      await inject(undo);
      const problem = expect.objectContaining({ reason, name, message: expect.stringMatching(text) });
      shown = await seconds(() =>
        eventually(async () => expect(await problems()).toContainEqual(problem), 90_000, 1000),
      );
      if (isReported !== false) {
        const { namespace } = cluster.nodes.find((each) => each.name === name);
        await eventually(
          async () => {
            expect(await cluster.kubectl(["events", `--for=node/${name}`, "--types=Warning"])).toContain(reason);
            expect((await httpGet(namespace, 9277, "/metrics")).body).toContain(
              `problems{node="${name}",reason="${reason}"`,
            );
          },
          30_000,
          1000,
        );
      }
    } finally {
      await undo.close();
    }
    await annotate(`shown in ${shown} s, and cleared in ${await seconds(untilHealthy)} s`);
  },
);

test("a healthy cluster gives no finding while pods and policies come and go", {
  timeout: CHURN_MS + 300_000,
}, async () => {
  await untilHealthy();
  const warnings = async () =>
    (await cluster.get("events", "--field-selector=type=Warning,source=podwire-agent")).items.map(
      ({ metadata }) => metadata.name,
    );
  const before = await warnings();
  const restarts = async () =>
    (await podwirePods(cluster)).map(({ status }) => status.containerStatuses[0].restartCount);
  const restartsBefore = await restarts();
  const policy = { apiVersion: "networking.k8s.io/v1", kind: "NetworkPolicy", metadata: { name: "churn" } };
  for (let round = 0, end = performance.now() + CHURN_MS; performance.now() < end; round++) {
    const names = cluster.nodes.map(({ name }) => `churn-${round}-${name}`);
    await cluster.apply(...cluster.nodes.map((each, i) => podManifest(names[i], each, { labels: { churn: "yes" } })), {
      ...policy,
      spec: { podSelector: { matchLabels: { churn: "yes" } }, ingress: [{ from: [{ podSelector: {} }] }] },
    });
    expect(await problems()).toEqual([]);
    await cluster.kubectl(["wait", "--for=condition=Ready", "--timeout=50s", "pod", ...names]);
    if (round % 5 === 0) expect(await laptop.json("doctor", "--all")).toMatchObject({ exitCode: 0 });
    await cluster.kubectl(["delete", "--wait=false", "pod", ...names]);
    if (round % 2 === 1) await cluster.kubectl(["delete", "networkpolicy", "churn"]);
    expect(await problems()).toEqual([]);
    await pause(1000);
  }
  expect([await warnings(), await restarts()]).toEqual([before, restartsBefore]);
  expect((await laptop.podwire("status")).stdout).toMatch(/\nnothing is wrong$/);
});
