export { type ControlPlane, startControlPlane } from "./control-plane.ts";
export type { Host } from "./network.ts";
export { tools } from "./tools.ts";
