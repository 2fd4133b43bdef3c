// What the agent does for pods, a folder for each feature. ../feature-list.ts lists them, and the agent, `doctor`,
// `status` and `cleanup` each walk that list. A feature imports kernel, transport, ipam and the layers below the agent,
// and never another feature.

import type { Leases } from "@podwire/shared/contracts/leases";
import type { Prefix } from "@podwire/shared/ip";
import type { BlockIndex } from "../../api/block-index.ts";
import type { Node } from "../../api/node.ts";
import type { Pool } from "../../api/pool.ts";
import type { NodeProblem, Report } from "../../api/report.ts";
import type { Takeover } from "../../api/takeover.ts";
import type { Fault } from "../../api/warning.ts";
import type { AgentSettings } from "../../config/index.ts";
import type { Daemon } from "../../runtime/index.ts";
import type { Attachment } from "../ipam/attachment.ts";
import type { ClusterInput } from "../ipam/input.ts";
import type { DesiredState } from "../kernel/desired-state.ts";
import type { TablePart } from "../kernel/nftables/parts.ts";
import type { Underlay } from "../kernel/underlay.ts";
import type { Datapath } from "../transport/datapath.ts";
import type { LocalEncryption } from "../transport/local-node.ts";
import type { Check, CheckContext, Difference, HostCheck, Monitor } from "./check.ts";
import type { AgentInformers } from "./informers.ts";

/** All that is known of the node and the default network. */
export interface NodeState {
  settings: AgentSettings;
  node: Node;
  blockIndex: BlockIndex;
  underlay: Underlay;
  datapath: Datapath;
  attachments: Attachment[];
}

/** The hooks by which a feature joins the agent and the commands. Every part is optional. */
export interface Feature {
  /** Its links, addresses, routes and routing rules. A pure function. */
  kernel?(state: NodeState): DesiredState[];
  /** Its part of the nftables table podwire. A pure function. */
  nftables?(state: NodeState): TablePart[];
  /** Its work inside a running agent. */
  start?(context: AgentContext): FeatureRunner;
  /** What it needs and this kernel lacks. No pod is served until that is nothing. */
  missing?(settings: AgentSettings): Promise<Fault[]>;
  /** For `doctor`: what its runner would give the node's plan, worked out with no agent. */
  recall?(
    known: Pick<NodeState, "settings" | "node" | "blockIndex"> & { pools: Pool[] },
  ): Pick<FeatureRunner, "encryption">;
  /** For `doctor`, by the name that it shows. */
  checks?: Record<string, Check>;
  /** Checks that the agent repeats, by the reason under which `status`, an Event and a metric show their faults. */
  monitors?: Record<string, HostCheck>;
  /** For `doctor`: how what it keeps in the kernel by itself differs from what should be there. */
  drift?(context: CheckContext, state: NodeState): Promise<Difference[]>;
  /** For `status`: what a node has reported about it. */
  problems?(node: Node): { reason: string; message: string }[];
  /** For `cleanup`: removes what carries none of podwire's marks, and names each thing. */
  cleanUp?(stateDir: string, sysctlDir: string): string[];
  /** For `cleanup`: its files and folders in the state directory. */
  paths?(stateDir: string): string[];
}

export interface AgentContext extends Daemon {
  settings: AgentSettings;
  informers: AgentInformers;
  nodeCount(): number;
  /** What was last applied to the kernel. */
  state(): NodeState | undefined;
  /** Raises an Event about something that has happened to the node. */
  warn(reason: string, message: string): void;
  /** Says what is wrong with the node now, for the given reasons. That stands until it is said again. */
  report(reasons: string[], problems: NodeProblem[]): void;
  /** Asks for a reconcile of the default network. */
  wake(): void;
}

export interface FeatureRunner {
  /** Resolves when `signal` aborts. */
  run?(signal: AbortSignal): Promise<void>;
  /** Called twice a second. */
  poll?(): void;
  /** Called before each reconcile. While it rejects, the kernel is left alone. `takeover` is an earlier runner's. */
  prepare?(node: Node, cluster: ClusterInput, takeover: Takeover | undefined): Promise<void>;
  /** Called once the kernel has `state`. `isTableNew` says that its nftables rules may have been missing until now. */
  applied?(state: NodeState, isTableNew: boolean): void;
  /** Its fields of leases.json, which the plugin reads. */
  leases?(state: NodeState): Pick<Leases, "held" | "sources">;
  /**
   * Called with the ranges that pods here may use, before the cluster hears that one was given back. Undefined on a node
   * that stands by. Without `isProgrammed`, the kernel has refused some of `state`.
   */
  leased?(state: NodeState, held: Prefix[] | undefined, isProgrammed: boolean): Promise<void>;
  /** Its fields of the node's report. */
  reported?(): Partial<Report>;
  /** What it looks for itself, every few seconds. */
  readonly monitors?: Monitor[];
  /** How far the node is in a takeover from another network. */
  readonly takeover?: Takeover;
  /** The node's part in encryption. */
  readonly encryption?: LocalEncryption;
  /** Why no block may be opened to pods yet. */
  readonly awaited?: string;
  /** Why the agent is not ready. */
  readonly failure?: string;
  /** Why the agent should be restarted. */
  readonly stuck?: string;
}
