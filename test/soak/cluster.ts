import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { startControlPlane } from "../kube/harness/control-plane.ts";
import { MANIFESTS } from "../kube/harness/podwire.ts";
import { agentHost } from "../support/agent.ts";
import { PODWIRE } from "../support/plugin.ts";
import { run } from "../support/process.ts";
import type { Scope } from "../support/scope.ts";
import { echoServer } from "../support/traffic.ts";

// Sixteen small blocks that are soon given back, so that the same addresses keep moving between nodes.
const CONTROLLER = ["controller", "--cluster-cidr=10.244.0.0/24,fd00:10:244::/120", "--block-size=28,124"];
const AGENT = ["--cooldown=2s", "--block-grace=3s"];
const MODES = ["auto", "auto", "auto", "vxlan"];

export type SoakCluster = Awaited<ReturnType<typeof startSoakCluster>>;
export type SoakNode = SoakCluster["nodes"][number];

/** A real API server, two controllers and four agents. Each node has an anchor: a pod that lives throughout. */
export async function startSoakCluster(scope: Scope, agentFlags: string[]) {
  const plane = await startControlPlane(scope, { dualStack: true });
  await plane.kubectl(["apply", "-f", join(MANIFESTS, "crds")]);
  const env = { KUBECONFIG: plane.kubeconfig };
  const startController = () => plane.namespace.start([PODWIRE, ...CONTROLLER], { env });
  const controllers = [startController(), startController()];

  async function startNode(mode: string, index: number) {
    const node = agentHost(
      scope,
      await plane.addBareNode(`node-${index + 1}`),
      [...AGENT, ...agentFlags, `--mode=${mode}`],
      env,
    );
    mkdirSync(node.stateDir);
    await run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", node.stateDir]);
    scope.defer(() => run(["umount", "--lazy", node.stateDir]));
    await node.startAgent();
    const anchor = await node.addPod(`anchor-${node.name}`);
    await echoServer(anchor);
    return { ...node, anchor };
  }

  const nodes = await Promise.all(MODES.map(startNode));
  const outside = await plane.addHost("outside");
  await echoServer(outside.namespace);
  return { scope, plane, nodes, outside, controllers, startController };
}
