import { annotations } from "./features/annotations/index.ts";
import { bgp } from "./features/bgp/index.ts";
import { encryption } from "./features/encryption/index.ts";
import { fastPath } from "./features/fastpath/index.ts";
import { hostPort } from "./features/hostport/index.ts";
import type { Feature } from "./features/index.ts";
import { nat } from "./features/nat/index.ts";
import { networks } from "./features/networks/index.ts";
import { podnet } from "./features/podnet/index.ts";
import { policy } from "./features/policy/index.ts";
import { takeover } from "./features/takeover/index.ts";

/** Every feature of the agent. Rules that share an nftables chain, and `doctor`'s checks, come in this order. */
export const FEATURES: Feature[] = [
  podnet,
  nat,
  hostPort,
  policy,
  networks,
  annotations,
  takeover,
  encryption,
  bgp,
  fastPath,
];
