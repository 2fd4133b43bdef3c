import { hash } from "node:crypto";
import { Prefix } from "@podwire/shared/ip";

const HOSTS = Prefix.parse("198.18.0.0/15");
const CONDITIONS = ["MemoryPressure", "DiskPressure", "PIDPressure", "Ready"];
const IMAGES = 12;

export const nameOfNode = (index: number): string => `node-${String(index).padStart(4, "0")}`;
export const addressOfNode = (index: number): string => String(HOSTS.nth(index + 1));

/** A Node with as much in it as a kubelet puts there, since the API server's work grows with its size. */
export function nodeObject(index: number) {
  const name = nameOfNode(index);
  const time = "2026-01-01T00:00:00Z";
  const resources = { cpu: "8", memory: "32859280Ki", pods: "110", "ephemeral-storage": "101430960Ki" };
  const labels = {
    "kubernetes.io/hostname": name,
    "kubernetes.io/os": "linux",
    "kubernetes.io/arch": "amd64",
    "topology.kubernetes.io/zone": `zone-${index % 3}`,
  };
  const status = {
    capacity: resources,
    allocatable: resources,
    addresses: [
      { type: "InternalIP", address: addressOfNode(index) },
      { type: "Hostname", address: name },
    ],
    conditions: CONDITIONS.map((type) => ({
      type,
      status: "False",
      reason: `KubeletHasNo${type}`,
      message: `kubelet has no ${type}`,
      lastHeartbeatTime: time,
      lastTransitionTime: time,
    })),
    nodeInfo: { machineID: hash("md5", name), kubeletVersion: "v1.37.2", operatingSystem: "linux" },
    images: Array.from({ length: IMAGES }, (_, image) => ({
      names: [`localhost/app-${image}@sha256:${hash("sha256", `${image}`)}`, `localhost/app-${image}:1.0`],
      sizeBytes: 50_000_000,
    })),
  };
  return { apiVersion: "v1", kind: "Node", metadata: { name, labels }, status };
}
