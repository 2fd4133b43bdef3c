import { addLink, type LinkSettings, setLink, setPortData } from "./link.ts";
import { attribute, join, type Request, u16 } from "./message.ts";

const IFLA_BR_MCAST_SNOOPING = 23;
const IFLA_BRPORT = { MODE: 4, LEARNING: 8, GROUP_FWD_MASK: 31, NEIGH_SUPPRESS: 32 };
/** The group_fwd_mask for all of 01:80:c2:00:00:0x but pause frames, which the kernel never forwards. */
const LINK_LOCAL_GROUPS = 0xfffd;

export interface PortSettings {
  /** Passes on every frame, LLDP and LACP too, whatever its addresses. */
  transparent?: boolean;
  /** ARP suppression: the bridge answers for the neighbours that it knows behind this port. */
  answered?: boolean;
}

/** A bridge that floods multicast, and so needs no querier and sends nothing of its own. */
export function addBridge(name: string, settings: LinkSettings): Request {
  return addLink(name, "bridge", settings, attribute(IFLA_BR_MCAST_SNOOPING, [0]));
}

export function joinBridge(name: string, bridge: number, { transparent, answered }: PortSettings): Request[] {
  const data = join(
    attribute(IFLA_BRPORT.LEARNING, [transparent ? 0 : 1]),
    attribute(IFLA_BRPORT.GROUP_FWD_MASK, u16(transparent ? LINK_LOCAL_GROUPS : 0)),
    attribute(IFLA_BRPORT.NEIGH_SUPPRESS, [answered ? 1 : 0]),
  );
  return [setLink(name, { master: bridge }), setPortData(name, data)];
}

/** Lets a bridge send a frame back out of the port that it came in by. */
export const enableHairpin = (name: string): Request => setPortData(name, attribute(IFLA_BRPORT.MODE, [1]));
