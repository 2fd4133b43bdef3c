import type { Scope } from "../../support/scope.ts";
import { type ControlPlaneOptions, startControlPlane } from "./control-plane.ts";
import { testImages } from "./images.ts";
import { type Node, type NodeOptions, startNode } from "./node.ts";
import { findPod, type PodOptions, startPod } from "./pods.ts";

export interface ClusterOptions extends NodeOptions, Omit<ControlPlaneOptions, "controllers"> {
  /** How many nodes, named node-1 and so on. Two by default. */
  nodes?: number;
  /** False leaves it to each node's `startKubeProxy`. */
  kubeProxy?: boolean;
}

export type Cluster = Awaited<ReturnType<typeof startCluster>>;

/** A control plane and real nodes, which stay NotReady until a pod network is installed. */
export async function startCluster(scope: Scope, options: ClusterOptions = {}) {
  const { nodes: count = 2, kubeProxy = true } = options;
  const images = await testImages();
  const plane = await startControlPlane(scope, { ...options, controllers: true });
  const nodes: Node[] = [];
  for (let index = 1; index <= count; index++) {
    const node = await startNode(plane, `node-${index}`, images, options);
    if (kubeProxy) await node.startKubeProxy();
    nodes.push(node);
  }
  return {
    ...plane,
    nodes,
    /** A host beside the nodes that has no route to any pod. */
    outside: await plane.addHost("outside"),
    startPod: (name: string, node: Node, pod?: PodOptions) => startPod(plane, name, node, pod),
    findPod: (name: string, node: Node, namespace?: string) => findPod(plane, name, node, namespace),
  };
}
