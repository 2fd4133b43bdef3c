// The clsact qdisc, and eBPF filters on its two hooks.
import type { Program } from "../system/bpf.ts";
import {
  attribute,
  CREATE_NEW,
  cString,
  join,
  NLM_F_CREATE,
  nested,
  parseAttributes,
  type Request,
  readString,
  readU32,
  u32,
  zeros,
} from "./message.ts";
import type { Netlink } from "./socket.ts";
import { describe, ETH_P_ALL, INGRESS_HANDLE, RTM, TC_H_INGRESS, TC_H_ROOT, TCA } from "./traffic-control.ts";

export const HOOKS = ["ingress", "egress"] as const;
export type Hook = (typeof HOOKS)[number];

/** The kinds of a link's qdiscs. The place for ingress holds either `ingress` or `clsact`. */
export interface Qdiscs {
  root?: string;
  ingress?: string;
}

export interface Filter {
  link: number;
  hook: Hook;
  priority: number;
  /** For an eBPF filter: the name that it was added under, and its program. */
  name?: string;
  programId?: number;
}

export const RTNLGRP_TC = 4;
const TCMSG_BYTES = 20;
const PARENT = { ingress: 0xfffffff2, egress: 0xfffffff3 };
const TCA_BPF = { FD: 6, NAME: 7, FLAGS: 8, FLAGS_GEN: 9, ID: 11 };
const TCA_BPF_FLAG_ACT_DIRECT = 1;
const TCA_CLS_FLAGS_SKIP_HW = 1;
const FILTER_HANDLE = 1;

/** By link. */
export function listQdiscs(netlink: Netlink): Map<number, Qdiscs> {
  const request = { action: "list qdiscs", type: RTM.GETQDISC, flags: 0, body: zeros(TCMSG_BYTES) };
  const found = new Map<number, Qdiscs>();
  netlink.dump(request, (body) => {
    const [link, parent] = [body.readUInt32LE(4), body.readUInt32LE(12)];
    const kind = readString(parseAttributes(body, TCMSG_BYTES).get(TCA.KIND));
    if (parent === TC_H_ROOT) found.set(link, { ...found.get(link), root: kind });
    if (parent === TC_H_INGRESS) found.set(link, { ...found.get(link), ingress: kind });
  });
  return found;
}

/** The filters of a link that has a clsact qdisc. */
export function listFilters(netlink: Netlink, link: number): Filter[] {
  return HOOKS.flatMap((hook) => {
    const body = describe(link, 0, PARENT[hook], 0, "bpf").slice(0, TCMSG_BYTES);
    return netlink.dump({ action: "list tc filters", type: RTM.GETTFILTER, flags: 0, body }, (reply) => {
      // A priority is listed by itself, with no handle, before its filters.
      if (reply.readUInt32LE(8) === 0) return undefined;
      const attributes = parseAttributes(reply, TCMSG_BYTES);
      const isBpf = readString(attributes.get(TCA.KIND)) === "bpf";
      const options = parseAttributes(isBpf ? attributes.get(TCA.OPTIONS) : undefined);
      const [name, programId] = [readString(options.get(TCA_BPF.NAME)), readU32(options.get(TCA_BPF.ID))];
      return { link, hook, priority: reply.readUInt16LE(18), name, programId };
    });
  });
}

export function addClsact(link: number): Request {
  const body = describe(link, INGRESS_HANDLE, TC_H_INGRESS, 0, "clsact");
  return { action: "add a clsact qdisc", type: RTM.NEWQDISC, flags: CREATE_NEW, body };
}

export const deleteClsact = (link: number): Request => ({
  ...addClsact(link),
  action: "delete a clsact qdisc",
  type: RTM.DELQDISC,
  flags: 0,
});

/** Adds a filter whose program gives the verdict, or swaps its program with no gap. */
export function setBpfFilter(filter: Filter & { name: string }, { fd }: Program): Request {
  const options = nested(
    TCA.OPTIONS,
    attribute(TCA_BPF.FD, u32(fd)),
    attribute(TCA_BPF.NAME, cString(filter.name)),
    attribute(TCA_BPF.FLAGS, u32(TCA_BPF_FLAG_ACT_DIRECT)),
    attribute(TCA_BPF.FLAGS_GEN, u32(TCA_CLS_FLAGS_SKIP_HW)),
  );
  const { body } = deleteBpfFilter(filter);
  return {
    action: `add an ${filter.hook} filter of priority ${filter.priority}`,
    type: RTM.NEWTFILTER,
    flags: NLM_F_CREATE,
    body: join(body, options),
  };
}

export function deleteBpfFilter({ link, hook, priority }: Filter): Request {
  const body = describe(link, FILTER_HANDLE, PARENT[hook], priority * 0x10000 + ETH_P_ALL, "bpf");
  return { action: `delete an ${hook} filter`, type: RTM.DELTFILTER, flags: 0, body };
}
