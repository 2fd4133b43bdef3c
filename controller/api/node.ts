import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { plainAddress } from "@podwire/shared/contracts/schemas";
import { Address, Prefix } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import { FLANNEL_PREFIX, type Flannel, readFlannel } from "./flannel.ts";
import { type Patch, type StoredObject, timestamp } from "./object.ts";
import { parse } from "./parse.ts";
import { isRoutable, MODES, type Mode } from "./peer.ts";
import { parseReport, type Report } from "./report.ts";
import type { Labels } from "./selector.ts";
import { type Request, standsBy } from "./takeover.ts";
import { mtu, nodeAddresses, oneOf } from "./values.ts";

const CONDITION = "NetworkUnavailable";
const UNINITIALIZED_TAINT = "node.cloudprovider.kubernetes.io/uninitialized";

/** A node's NetworkUnavailable condition. */
export interface Condition {
  unavailable: boolean;
  reason: string;
  message: string;
}

export interface Node {
  name: string;
  uid?: string;
  /** When it registered, in milliseconds. */
  created?: number;
  /** Whether it still waits for a cloud controller. */
  uninitialized?: true;
  labels: Labels;
  /** The first InternalIP of each family or, of a node that has none, the first ExternalIP. */
  internalIps: Address[];
  /** `spec.podCIDRs`. */
  podCidrs: Prefix[];
  /** The current value of the annotation that lists its blocks. */
  published?: string;
  report?: Report;
  /** The Network report annotation, left unparsed since only a cluster with Networks needs it. */
  networkReport?: string;
  nodeIp?: Address[];
  endpoint?: Address;
  mtu?: number;
  mode?: Mode;
  rotateKey?: string;
  /** What flannel has published, which can outlast it. */
  flannel?: Flannel;
  /** An annotation that cannot be read is not taken for none, which would hand the node back. */
  takeover?: Request | "unreadable";
  condition?: Condition;
  /** Errors from invalid annotations, which count as absent. */
  problems: string[];
  /** The store could not read it, so only its name is known. */
  damaged?: true;
}

const text = z._default(z.string(), "");
const nodeSchema = z.object({
  spec: z.optional(
    z.object({ podCIDRs: z.optional(z.array(z.string())), taints: z.nullish(z.array(z.object({ key: text }))) }),
  ),
  status: z.optional(
    z.object({
      addresses: z.optional(z.array(z.object({ type: text, address: text }))),
      conditions: z.optional(z.array(z.object({ type: text, status: text, reason: text, message: text }))),
    }),
  ),
});

export function readNode(object: StoredObject): Node {
  const { name, uid, creationTimestamp = "", labels = {}, annotations = {} } = object.metadata;
  const { spec, status } = parse(nodeSchema, object);
  const problems: string[] = [];
  function annotation<T>(key: string, read: (text: string) => T): T | undefined {
    const value = annotations[key]?.trim();
    try {
      return value ? read(value) : undefined;
    } catch (error) {
      problems.push(`the annotation ${key} is ignored: ${messageOf(error)}`);
      return undefined;
    }
  }
  const listed = (wanted: string): Address[] =>
    (status?.addresses ?? [])
      .flatMap(({ type, address }) => (type === wanted && Address.tryParse(address)) || [])
      .filter(isRoutable);
  const internal = listed("InternalIP");
  const internalIps = internal.length > 0 ? internal : listed("ExternalIP");
  const condition = status?.conditions?.find(({ type }) => type === CONDITION);
  return {
    name,
    uid,
    created: Date.parse(creationTimestamp) || undefined,
    uninitialized: spec?.taints?.some(({ key }) => key === UNINITIALIZED_TAINT) || undefined,
    labels,
    internalIps: internalIps.filter((ip, i) => internalIps.findIndex(({ family }) => family === ip.family) === i),
    podCidrs: (spec?.podCIDRs ?? []).flatMap((cidr) => Prefix.tryParse(cidr) ?? []),
    published: annotations[ANNOTATION.podCidrs],
    report: annotation(ANNOTATION.report, parseReport),
    networkReport: annotations[ANNOTATION.networkReport],
    nodeIp: annotation(ANNOTATION.nodeIp, nodeAddresses),
    endpoint: annotation(ANNOTATION.endpoint, readEndpoint),
    mtu: annotation(ANNOTATION.mtu, mtu),
    mode: annotation(ANNOTATION.mode, oneOf(...MODES)),
    rotateKey: annotation(ANNOTATION.rotateKey, String),
    flannel: annotation(`${FLANNEL_PREFIX}backend-type`, () => readFlannel(annotations)),
    takeover:
      annotation(ANNOTATION.takeover, oneOf("flannel", "switch", "finish")) ??
      (annotations[ANNOTATION.takeover]?.trim() ? "unreadable" : undefined),
    condition: condition && {
      unavailable: condition.status !== "False",
      reason: condition.reason,
      message: condition.message,
    },
    problems,
    damaged: object.damaged ? true : undefined,
  };
}

/** Whether flannel gets the node's new pods. Until the agent has reported, flannel's annotations are taken at their word. */
export function isFlannels({ report, flannel }: Node): boolean {
  return report ? standsBy(report.takeover?.phase) : flannel !== undefined;
}

export function conditionPatch({ unavailable, reason, message }: Condition, now: number): Patch["status"] {
  const time = timestamp(new Date(now));
  const status = unavailable ? "True" : "False";
  return {
    conditions: [{ type: CONDITION, status, reason, message, lastTransitionTime: time, lastHeartbeatTime: time }],
  };
}

function readEndpoint(value: string): Address {
  const address = plainAddress(value);
  if (isRoutable(address)) return address;
  throw new Error(`other nodes cannot reach ${address}`);
}
