// Which links the cache is attached to, and how. Pure functions.
import { FAST_PATH_FILTER, isDeviceLink, isPodLink, TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import type { Link } from "@podwire/shared/netlink/link";
import type { Request } from "@podwire/shared/netlink/message";
import {
  addClsact,
  deleteBpfFilter,
  deleteClsact,
  type Filter,
  HOOKS,
  type Qdiscs,
  setBpfFilter,
} from "@podwire/shared/netlink/traffic-filters";
import type { Fault } from "../../../api/warning.ts";
import type { AgentSettings } from "../../../config/index.ts";
import type { NodeState } from "../index.ts";
import type { Cache } from "./cache.ts";
import type { Exit } from "./program/egress.ts";

/** A link with its qdiscs and its clsact filters. */
export interface TcLink extends Link {
  qdiscs: Qdiscs;
  filters: Filter[];
}

/** Other programs' filters see a packet before a hit takes it, and change it after the cache has learnt from it. */
const PRIORITY = { ingress: 0xff70, egress: 0x70 };
/** A chained plugin, such as `bandwidth`, may yet add an ingress qdisc to a new pod's veth. A clsact would be in its way. */
export const NEW_POD_MS = 3000;
/** Netfilter can run on their ports, before their own ingress. */
const SWITCHES = ["bridge", "openvswitch"];

export const isOurs = ({ name }: Filter): boolean => name === FAST_PATH_FILTER;

/** The names of the links that pods' packets take, but for those of new pods. */
export function linksOf({ attachments, datapath, underlay }: NodeState, now: number): Set<string> {
  const pods = attachments.filter(({ details }) => !(Math.abs(now - Date.parse(details.since ?? "")) < NEW_POD_MS));
  const uplinks = [...datapath.localNode.uplinks, ...underlay.present.filter(({ gateway }) => gateway)];
  return new Set([...pods.map(({ key }) => key), ...uplinks.map(({ link }) => link), TUNNEL_LINK]);
}

/** Whether the programs can run on it. A pod whose egress is limited has an ingress qdisc, and so goes the usual way. */
export const isFit = ({ name, mac, kind = "", master, qdiscs }: TcLink): boolean =>
  mac !== undefined && name !== "lo" && !SWITCHES.includes(kind) && !master && qdiscs.ingress !== "ingress";

/** For an uplink that would be fit but for another program. */
export function faultOf(link: TcLink): Fault[] {
  const { name } = link;
  if (isPodLink(name) || isFit(link) || !isFit({ ...link, qdiscs: {} })) return [];
  const problem = `${name} has an ingress qdisc, which leaves no room for the fast path`;
  return [{ problem, remedy: "have its owner use a clsact qdisc, or set fastPath to false" }];
}

/** A link's own qdisc and filters must see its packets, and so must a tunnel that is to checksum them itself. */
function exitOf({ name, far, qdiscs, filters }: TcLink, { vxlanChecksumOffload }: AgentSettings): Exit {
  if (qdiscs.root !== "noqueue" || filters.some((filter) => filter.hook === "egress" && !isOurs(filter))) return "link";
  if (isPodLink(name) && far) return "pod";
  return name === TUNNEL_LINK && vxlanChecksumOffload ? "tunnel" : "link";
}

export function attach(link: TcLink, { programs }: Cache, settings: AgentSettings): Request[] {
  const { index, qdiscs, filters } = link;
  const wanted = { ingress: programs.ingress, egress: programs[exitOf(link, settings)] };
  const missing = HOOKS.filter(
    (hook) => !filters.some((filter) => filter.hook === hook && filter.programId === wanted[hook].id),
  );
  return [
    ...(qdiscs.ingress ? [] : [addClsact(index)]),
    ...missing.map((hook) =>
      setBpfFilter({ link: index, hook, priority: PRIORITY[hook], name: FAST_PATH_FILTER }, wanted[hook]),
    ),
  ];
}

export const isOwnLink = (name: string): boolean => isPodLink(name) || isDeviceLink(name);

/** `added` names the host's links to which podwire gave a clsact. One that others have come to use stays. */
export function detach({ index, name, qdiscs, filters }: TcLink, added: string[]): Request[] {
  const ours = filters.filter(isOurs);
  const isMade = added.includes(name) || (isOwnLink(name) && ours.length > 0);
  const isUnused = qdiscs.ingress === "clsact" && ours.length === filters.length;
  return isMade && isUnused ? [deleteClsact(index)] : ours.map(deleteBpfFilter);
}
