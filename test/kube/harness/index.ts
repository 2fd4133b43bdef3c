export { type Cluster, startCluster } from "./cluster.ts";
export { type ControlPlane, startControlPlane } from "./control-plane.ts";
export { AGNHOST_IMAGE, PAUSE_IMAGE } from "./images.ts";
export type { Host } from "./network.ts";
export type { Node } from "./node.ts";
export { type Pod, podManifest } from "./pods.ts";
export {
  applyManifests,
  installPodwire,
  loadPodwire,
  MANIFESTS,
  nodesReady,
  podwireLogs,
  podwirePods,
  rolledOut,
} from "./podwire.ts";
export { tools } from "./tools.ts";
export { POD_NETWORK_TESTS, runUpstream } from "./upstream.ts";
export { FAST_PATH, fastPathHits, startVariedCluster } from "./variation.ts";
