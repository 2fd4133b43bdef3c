import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { rulesetGeneration } from "@podwire/shared/netlink/nftables";
import { NETLINK_NETFILTER, Netlink } from "@podwire/shared/netlink/socket";
import { parse } from "yaml";
import { BLOCKS } from "../../../controller/api/index.ts";
import { within } from "../../../controller/cli/demo/sockets.ts";
import { openStore } from "../../../controller/runtime/open-store.ts";
import { startControlPlane } from "../../kube/harness/control-plane.ts";
import { MANIFESTS } from "../../kube/harness/podwire.ts";
import { agentHost } from "../../support/agent.ts";
import { eventually } from "../../support/eventually.ts";
import { PODWIRE } from "../../support/plugin.ts";
import type { Daemon } from "../../support/process.ts";
import type { Scope } from "../../support/scope.ts";
import { timed } from "../run/measure.ts";
import { answerEchoes } from "./echoes.ts";
import { blocksOfPeer, CLUSTER_CIDRS } from "./peers.ts";

const WRITERS = 16;
const TIMEOUT_MS = 120_000;
/** Gives a command the files that a pod would have, in a mount namespace of its own. */
const AS_POD = `mount -t tmpfs none /run && mkdir -p "$2" && cp "$1"/* "$2" && shift 2 && exec "$@"`;

/** A real API server, and one node whose agent signs in as a pod's does. Its peers are only blocks, and echoes. */
export async function startCluster(scope: Scope) {
  const plane = await startControlPlane(scope, { dualStack: true });
  await plane.kubectl(["apply", "-k", MANIFESTS]);
  await plane.kubectl(["wait", "--for=condition=Established", "crd", "--all"]);
  const store = await openStore("kubernetes", { kubeconfig: await plane.loopbackKubeconfig() });
  scope.defer(() => store.close());
  const node = agentHost(scope, await plane.addBareNode("measured"));
  await answerEchoes(plane.namespace);

  const secrets = scope.tempDir();
  const account = parse(
    readFileSync(await plane.serviceAccountKubeconfig("podwire-agent", { node: node.name }), "utf8"),
  );
  writeFileSync(join(secrets, "token"), account.users[0].user.token);
  writeFileSync(join(secrets, "ca.crt"), readFileSync(account.clusters[0].cluster["certificate-authority"]));
  writeFileSync(join(secrets, "namespace"), "kube-system");
  const asPod = [
    "unshare",
    "--mount",
    "sh",
    "-c",
    AS_POD,
    "sh",
    secrets,
    "/var/run/secrets/kubernetes.io/serviceaccount",
  ];
  const command = [PODWIRE, "agent", `--node-name=${node.name}`, `--api-server=${plane.server}`, ...node.dirFlags];
  let agent: Daemon | undefined;

  async function restartAgent(): Promise<Daemon> {
    await agent?.stop();
    const started = node.namespace.start([...asPod, ...command], { env: { KUBECONFIG: undefined } });
    agent = started;
    await eventually(() => started.log().includes("serving pods"), TIMEOUT_MS).catch((cause) => {
      throw new Error(`the agent did not start:\n${started.log()}`, { cause });
    });
    return started;
  }

  // The controller would take the blocks of nodes that do not exist, so it serves the real one and leaves.
  const flags = [`--cluster-cidr=${CLUSTER_CIDRS}`];
  const controller = plane.namespace.start([PODWIRE, "controller", ...flags], {
    env: { KUBECONFIG: plane.kubeconfig },
  });
  await restartAgent();
  await controller.stop();

  const netfilter = within(node.namespace.path, () => new Netlink(NETLINK_NETFILTER));
  let peers = 0;
  const settled = () =>
    eventually(async () => (await node.metric('podwire_node_peers{path="vxlan"}')) === peers, TIMEOUT_MS);

  return {
    node,
    restartAgent,

    /** Adds peers until the cluster has this many nodes. */
    async growTo(nodes: number): Promise<void> {
      const write = async () => {
        while (peers < nodes - 1) for (const block of blocksOfPeer(peers++)) await store.create(BLOCKS, block);
      };
      await Promise.all(Array.from({ length: WRITERS }, write));
      await settled();
    },

    /** Milliseconds from asking for a new node's first block until the firewall, which comes last, knows the node. */
    async join(): Promise<number> {
      const [first, second] = blocksOfPeer(peers++);
      const changedBy = async (block: typeof first) => {
        const [before, deadline] = [rulesetGeneration(netfilter), performance.now() + TIMEOUT_MS];
        await store.create(BLOCKS, block);
        while (rulesetGeneration(netfilter) === before && performance.now() < deadline) await pause(1);
      };
      const ms = await timed(() => changedBy(first));
      if ((await node.namespace.ipJson(`route show ${first.spec.cidr}`)).length !== 1)
        throw new Error("a peer has no route");
      await changedBy(second);
      await settled();
      return ms;
    },
  };
}
