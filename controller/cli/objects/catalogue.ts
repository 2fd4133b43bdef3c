// The kinds that the commands know, each with the checks that its CustomResourceDefinition makes on Kubernetes.

import { readBgpPeer } from "../../api/bgp-peer.ts";
import { readBlock } from "../../api/block.ts";
import { BGP_PEERS, BLOCKS, EVENTS, NAMESPACES, NETWORKS, NODES, POOLS } from "../../api/index.ts";
import { readNetwork } from "../../api/network.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { signatureOf } from "../../api/network-pool.ts";
import { networkReportsOf } from "../../api/network-report.ts";
import { readNode } from "../../api/node.ts";
import type { Kind, StoredObject } from "../../api/object.ts";
import { readPool } from "../../api/pool.ts";
import { quoted, suggestion } from "../../api/values.ts";
import { UsageError } from "../../config/usage-error.ts";
import type { Store } from "../../store/index.ts";
import { listAll } from "../../store/list.ts";
import { isRecord } from "../../store/semantics.ts";

export interface Entry {
  kind: Kind;
  shortName?: string;
  /** Each column's dotted path. A "*" stands for every item of a list. */
  columns: Record<string, string>;
  /** Gives the spec as podwire reads it, or throws. Without this, only podwire writes the kind. */
  check?(object: StoredObject): unknown;
  /** The spec to store over an earlier one, where that is not simply the new one. It throws to refuse the change. */
  revise?(spec: Record<string, unknown>, old: Record<string, unknown>): unknown;
  /** Why the object may not be deleted now. */
  whyKept?(store: Store, name: string): Promise<string | undefined>;
}

const MAX_NAMED = 5;

const CATALOGUE: Entry[] = [
  {
    kind: POOLS,
    shortName: "pool",
    columns: {
      cidrs: "status.cidrs",
      accepted: "status.conditions.*.status",
      "ipv4-used": "status.ipv4.addresses.used",
      "ipv4-free": "status.ipv4.addresses.free",
      message: "status.conditions.*.message",
    },
    check(object) {
      if (isOfNetwork(object.metadata)) throw new Error("the controller makes pools of such names from Networks");
      const { spec, problem } = readPool(object);
      if (problem) throw new Error(problem);
      const families = [spec.ipv4, spec.ipv6].filter((family) => family !== undefined);
      if (families.length === 0 || families.some(({ cidrs }) => cidrs.length === 0))
        throw new Error("spec: give ipv4.cidrs, ipv6.cidrs or both, each with at least one range");
      if (spec.priority !== (spec.priority | 0)) throw new Error("spec.priority: must fit in 32 bits");
      return spec;
    },
  },
  {
    kind: BLOCKS,
    shortName: "block",
    columns: { cidr: "spec.cidr", pool: "spec.pool", node: "spec.node", phase: "spec.phase" },
    check: readBlock,
    revise(spec, old) {
      // The rest of a block is the controller's, and a file that was exported earlier may hold a stale lease.
      if (!isRecord(old.lease)) return { ...old, node: spec.node, pinned: spec.pinned };
      if (spec.node === undefined || spec.node === old.node) return { ...old, pinned: spec.pinned };
      throw new Error("a leased block cannot change its node, because pods there may hold its addresses");
    },
  },
  {
    kind: NETWORKS,
    shortName: "pwnet",
    columns: {
      type: "spec.type",
      ipv4: "spec.pool.ipv4",
      ipv6: "spec.pool.ipv6",
      attachments: "status.attachments",
      ready: "status.conditions.*.status",
      message: "status.conditions.*.message",
    },
    check(object) {
      const { spec, problem } = readNetwork(object);
      if (problem) throw new Error(problem);
      return spec;
    },
    revise(spec, old) {
      const [before, after] = [old, spec].map((each) => readNetwork({ metadata: { name: "n" }, spec: each }).spec);
      if (!before || !after || signatureOf("", before) === signatureOf("", after)) return spec;
      throw new Error("the type and the ranges cannot change; make another Network");
    },
    async whyKept(store, name) {
      const nodes = (await listAll(store, NODES)).map(readNode);
      const users = nodes.filter((node) =>
        networkReportsOf(node).some((entry) => entry.name === name && entry.attachments > 0),
      );
      const named = users
        .slice(0, MAX_NAMED)
        .map((node) => node.name)
        .join(", ");
      return named ? `it has attachments on ${named}; remove them, or delete a node that is gone for good` : undefined;
    },
  },
  {
    kind: BGP_PEERS,
    columns: {
      address: "spec.address",
      asn: "spec.asn",
      established: "status.established",
      nodes: "status.nodes",
      message: "status.message",
    },
    check(object) {
      const { spec, problem } = readBgpPeer(object);
      if (problem) throw new Error(problem);
      return spec;
    },
  },
  {
    kind: NODES,
    columns: { addresses: "status.addresses.*.address", state: "status.conditions.*.reason" },
    check(object) {
      const { podCidrs, problems } = readNode(object);
      if (problems[0]) throw new Error(problems[0].replace(" is ignored", ""));
      const listed = isRecord(object.spec) && Array.isArray(object.spec.podCIDRs) ? object.spec.podCIDRs : [];
      if (listed.length > podCidrs.length) throw new Error("spec.podCIDRs: expected ranges with no host bits");
      return { podCIDRs: podCidrs };
    },
  },
  { kind: NAMESPACES, shortName: "ns", columns: {}, check: () => ({}) },
  {
    kind: EVENTS,
    columns: { time: "lastTimestamp", object: "involvedObject.name", reason: "reason", message: "message" },
  },
];

/** Finds an entry by its kind, its plural or its short name, in any letter case. */
export function entryNamed(typed: string): Entry {
  const namesOf = ({ kind, shortName }: Entry): string[] =>
    [kind.kind.toLowerCase(), kind.plural].concat(shortName ? [shortName, `${shortName}s`] : []);
  const name = typed.trim().toLowerCase();
  const entry = CATALOGUE.find((candidate) => namesOf(candidate).includes(name));
  if (entry) return entry;
  const meant = suggestion(name, CATALOGUE.flatMap(namesOf));
  const fix = meant ? `did you mean ${meant}?` : `the kinds are ${CATALOGUE.map(({ kind }) => kind.kind).join(", ")}`;
  throw new UsageError(`${quoted(typed)} is not a kind; ${fix}`);
}
