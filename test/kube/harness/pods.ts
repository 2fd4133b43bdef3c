import { readdirSync } from "node:fs";
import { networkInterfaces } from "node:os";
import { join } from "node:path";
import { unless } from "@podwire/shared/system/libc";
import { within } from "../../../controller/cli/demo/sockets.ts";
import { eventually } from "../../support/eventually.ts";
import type { ControlPlane } from "./control-plane.ts";
import { PAUSE_IMAGE } from "./images.ts";
import type { Node } from "./node.ts";

export interface PodOptions {
  namespace?: string;
  /** Unless these say otherwise, `app` is the pod's name. */
  labels?: Record<string, string>;
  annotations?: Record<string, string>;
  /** Laid over the only container, which is an idle busybox. */
  container?: object;
}

export type Pod = Awaited<ReturnType<typeof findPod>>;

export function podManifest(name: string, node: Node, options: PodOptions = {}) {
  const { namespace = "default", labels, annotations, container } = options;
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: { name, namespace, labels: { app: name, ...labels }, annotations },
    spec: {
      nodeName: node.name,
      terminationGracePeriodSeconds: 1,
      containers: [{ name: "main", image: PAUSE_IMAGE, ...container }],
    },
  };
}

/** Creates a pod and waits until it runs. */
export async function startPod(plane: ControlPlane, name: string, node: Node, options: PodOptions = {}) {
  await plane.apply(podManifest(name, node, options));
  return findPod(plane, name, node, options.namespace);
}

/** Waits until a pod runs. Echo servers and probes take the result as they take a namespace. */
export async function findPod(plane: ControlPlane, name: string, node: Node, namespace = "default") {
  const addresses = await eventually(async (): Promise<string[]> => {
    const { status } = await plane.get("pod", name, "-n", namespace);
    if (status.phase === "Running") return status.podIPs.map(({ ip }: { ip: string }) => ip);
    throw new Error(await plane.kubectl(["describe", "pod", name, "-n", namespace]));
  }, 60_000);
  const holdsAddress = () =>
    Object.values(networkInterfaces()).some((link) => link?.some(({ address }) => address === addresses[0]));
  const directory = node.file("/run/netns");
  // Other pods' namespaces may be coming or going.
  const path = readdirSync(directory)
    .map((entry) => join(directory, entry))
    .find((candidate) => unless(["ENOENT", "EINVAL"], () => within(candidate, holdsAddress)));
  if (!path) throw new Error(`no network namespace on ${node.name} holds ${addresses[0]}, the address of ${name}`);
  return { name, node, addresses, path, scope: plane.scope };
}
