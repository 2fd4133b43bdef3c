import { attribute, type Bytes, CREATE_NEW, cString, join, nested, type Request, u32, u64, zeros } from "./message.ts";

/** A token bucket, in bytes: a rate per second, what may go at once, and what may wait. */
export interface Bucket {
  rate: number;
  burst: number;
  queue: number;
}

export const RTM = { NEWQDISC: 36, DELQDISC: 37, GETQDISC: 38, NEWTFILTER: 44, DELTFILTER: 45, GETTFILTER: 46 };
export const TCA = { KIND: 1, OPTIONS: 2 };
export const TC_H_ROOT = 0xffffffff;
export const TC_H_INGRESS = 0xfffffff1;
const ROOT_HANDLE = 0x00010000;
export const INGRESS_HANDLE = 0xffff0000;
const TCA_TBF = { PARMS: 1, RATE64: 4, BURST: 6 };
const TC_LINKLAYER_ETHERNET = 1;
const TCA_U32 = { SEL: 5, ACT: 7 };
const TC_U32_TERMINAL = 1;
const TCA_ACT = { KIND: 1, OPTIONS: 2 };
const TCA_MIRRED_PARMS = 2;
const TC_ACT_STOLEN = 4;
const TCA_EGRESS_REDIR = 1;
/** In network byte order, as a filter has it below its priority. */
export const ETH_P_ALL = 0x0300;
const FIRST_FILTER_FOR_ALL_PROTOCOLS = 0x10000 + ETH_P_ALL;
const U32_MAX = 0xffffffff;

/** Adds a TBF qdisc, which shapes what `link` sends. */
export function addTokenBucket(link: number, { rate, burst, queue }: Bucket): Request {
  const rateSpec = join([0, TC_LINKLAYER_ETHERNET], zeros(6), u32(Math.min(rate, U32_MAX)));
  const options = nested(
    TCA.OPTIONS,
    // struct tc_tbf_qopt: the rate, no peak rate, the queue's limit, and two fields that TCA_TBF_BURST supersedes.
    attribute(TCA_TBF.PARMS, join(rateSpec, zeros(12), u32(Math.min(queue, U32_MAX)), zeros(8))),
    attribute(TCA_TBF.RATE64, u64(rate)),
    attribute(TCA_TBF.BURST, u32(Math.min(burst, U32_MAX))),
  );
  const body = join(describe(link, ROOT_HANDLE, TC_H_ROOT, 0, "tbf"), options);
  return { action: "add a bandwidth limit", type: RTM.NEWQDISC, flags: CREATE_NEW, body };
}

/** Redirects all that `link` receives to the device `target` with tc mirred, because only egress can be shaped. */
export function redirectIngress(link: number, target: number): Request[] {
  // struct tc_u32_sel with one all-zero key, which every packet matches.
  const selector = join([TC_U32_TERMINAL, 0, 1], zeros(13), zeros(16));
  // struct tc_mirred: index, capabilities, verdict, two counts, then what to do and where to.
  const redirect = join(zeros(8), u32(TC_ACT_STOLEN), zeros(8), u32(TCA_EGRESS_REDIR), u32(target));
  const mirred = join(
    attribute(TCA_ACT.KIND, cString("mirred")),
    nested(TCA_ACT.OPTIONS, attribute(TCA_MIRRED_PARMS, redirect)),
  );
  const options = nested(TCA.OPTIONS, attribute(TCA_U32.SEL, selector), nested(TCA_U32.ACT, nested(1, mirred)));
  const qdisc = describe(link, INGRESS_HANDLE, TC_H_INGRESS, 0, "ingress");
  const filter = join(describe(link, 0, INGRESS_HANDLE, FIRST_FILTER_FOR_ALL_PROTOCOLS, "u32"), options);
  return [
    { action: "add an ingress queue", type: RTM.NEWQDISC, flags: CREATE_NEW, body: qdisc },
    { action: "add a u32 filter that redirects", type: RTM.NEWTFILTER, flags: CREATE_NEW, body: filter },
  ];
}

/** Undoes `redirectIngress`. It fails with ENOENT or EINVAL where there is nothing to undo. */
export function deleteIngress(link: number): Request {
  const body = describe(link, INGRESS_HANDLE, TC_H_INGRESS, 0, "ingress");
  return { action: "delete an ingress queue", type: RTM.DELQDISC, flags: 0, body };
}

/** struct tcmsg, and the kind of the qdisc or filter. */
export function describe(link: number, handle: number, parent: number, info: number, kind: string): Bytes {
  return join(zeros(4), u32(link), u32(handle), u32(parent), u32(info), attribute(TCA.KIND, cString(kind)));
}
