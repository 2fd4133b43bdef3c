// What the rules of this node's pods are matched against: the pods and Nodes that they name, and the blocks. plan.ts
// turns their selectors into few watches, and watches.ts keeps those.

import type { AddressSet } from "@podwire/shared/ip";
import type { Block } from "../../../../api/block.ts";
import { BlockIndex } from "../../../../api/block-index.ts";
import { NODES, PODS } from "../../../../api/index.ts";
import type { StoredObject } from "../../../../api/object.ts";
import { type Pod, readPod } from "../../../../api/pod.ts";
import { podRangesOf, withAddressesIn } from "../../../../api/pod-addresses.ts";
import type { ClusterRule } from "../../../../api/policy/cluster-policy.ts";
import { namesPeerPorts } from "../../../../api/policy/match.ts";
import { type NodePeer, readNodePeer, withNodes } from "../../../../api/policy/node-peers.ts";
import { DIRECTIONS, type Direction, EVERY_POD, type PodSelection, type Rule } from "../../../../api/policy/rule.ts";
import type { Labels, Selector } from "../../../../api/selector.ts";
import type { Informer } from "../../../../runtime/informer.ts";
import type { Selection } from "../../../../runtime/selection.ts";
import { giveWay } from "../../../../runtime/time-slice.ts";
import type { AgentContext } from "../../index.ts";
import { selectDefaultNetwork } from "../../informers.ts";
import type { Subject } from "../compile/subjects.ts";
import { Watches } from "./watches.ts";

const NO_NAMESPACES = new Map<string, Labels>();

export class Peers {
  readonly #pods: Watches<Pod>;
  readonly #nodes: Watches<NodePeer>;
  readonly #blocks: Selection<Block>;
  readonly #blockInformer: Informer<Block>;
  /** A block index of its own, since the agent's must not change during a reconcile. */
  readonly #blockIndex = new BlockIndex();
  // What was last worked out, and from what.
  readonly #vetted = new WeakMap<Pod, { blocks: Block[] | undefined; pod: Pod }>();
  readonly #podRanges = new WeakMap<Block[], AddressSet>();
  #resolved = { revision: -1, blocks: [] as Block[], rules: new WeakMap<Selector[], ClusterRule>() };
  #usesBlocks = false;
  #isListed = true;

  constructor(context: AgentContext, onChange: () => void) {
    const { settings, informers } = context;
    const readRemote = (object: StoredObject): Pod | undefined => {
      const pod = readPod(object);
      return pod && pod.node !== settings.nodeName && pod.addresses.length > 0 ? pod : undefined;
    };
    this.#pods = new Watches(context, PODS, readRemote, onChange);
    this.#nodes = new Watches(context, NODES, readNodePeer, onChange);
    this.#blockInformer = informers.blocks;
    this.#blocks = selectDefaultNetwork(informers.blocks, () => this.#usesBlocks && onChange());
  }

  get informers(): Informer<unknown>[] {
    return [...this.#pods.informers, ...this.#nodes.informers, this.#blockInformer];
  }

  /** Whether all that was last asked for has been listed. */
  get isListed(): boolean {
    return this.#isListed && this.informers.every(({ synced }) => synced);
  }

  /** When `watchFor` has a watch to end. */
  get dueAt(): number {
    return Math.min(this.#pods.dueAt, this.#nodes.dueAt);
  }

  /** Watches what the subjects' rules name, and nothing else. */
  async watchFor(subjects: Subject[], namespaces: Map<string, Labels>, now: number): Promise<void> {
    const pods = new Set<PodSelection>();
    for (const direction of DIRECTIONS) {
      const profiles = new Set(subjects.map((subject) => subject.profiles[direction]));
      const rules = [...profiles].flatMap((profile): Rule[] => profile?.peerRules ?? []);
      for (const rule of [...rules, ...subjects.flatMap((subject) => orderedRulesOf(subject, direction))]) {
        for (const selection of podsNamedBy(rule, direction)) pods.add(selection);
      }
    }
    // An audit needs every pod: a peer such as a Job's may be gone before anyone asks for its labels.
    if (subjects.some(({ isAudited }) => isAudited)) pods.add(EVERY_POD);
    const ordered = subjects.flatMap((subject) =>
      DIRECTIONS.flatMap((direction) => orderedRulesOf(subject, direction)),
    );
    const nodes = [...new Set(ordered)].flatMap(nodesNamedBy);
    await this.#pods.want(pods, namespaces, now);
    await this.#nodes.want(nodes, NO_NAMESPACES, now);
    this.#isListed =
      pods.values().every((each) => this.#pods.hasListed(each)) && nodes.every((each) => this.#nodes.hasListed(each));
    this.#usesBlocks = pods.size + nodes.length > 0;
    if (this.#usesBlocks) this.#blockIndex.update(this.#blocks.values);
  }

  /** Whether a rule that restricts the subject would miss peers, since they have not been listed. */
  isBlindFor(subject: Subject): boolean {
    const misses = (rule: ClusterRule, direction: Direction): boolean =>
      !podsNamedBy(rule, direction).every((each) => this.#pods.hasListed(each)) ||
      !nodesNamedBy(rule).every((each) => this.#nodes.hasListed(each));
    return DIRECTIONS.some((direction) =>
      orderedRulesOf(subject, direction).some((rule) => rule.action !== "Accept" && misses(rule, direction)),
    );
  }

  /** The other nodes' pods, each with only the addresses that lie in its node's blocks. */
  async pods(): Promise<Pod[]> {
    const routed = new Map<string, Block[]>();
    const pods: Pod[] = [];
    for (const listed of this.#usesBlocks ? this.#pods.values() : []) {
      const { node = "" } = listed;
      const blocks = this.#blockIndex.byNode.get(node);
      let vetted = this.#vetted.get(listed);
      if (!vetted || vetted.blocks !== blocks) {
        vetted = {
          blocks,
          pod: withAddressesIn(
            routed.getOrInsertComputed(node, () => this.#blockIndex.routedTo(node)),
            listed,
          ),
        };
        this.#vetted.set(listed, vetted);
        await giveWay();
      }
      pods.push(vetted.pod);
    }
    return pods;
  }

  readonly podRanges = (): AddressSet => {
    this.#usesBlocks = true;
    return this.#podRanges.getOrInsertComputed(this.#blocks.values, podRangesOf);
  };

  /** The rule with the addresses of the Nodes that it selects. */
  readonly withNodes = (rule: ClusterRule): ClusterRule => {
    if (rule.nodes.length === 0) return rule;
    const [{ revision }, blocks] = [this.#nodes, this.#blocks.values];
    if (revision !== this.#resolved.revision || blocks !== this.#resolved.blocks) {
      this.#resolved = { revision, blocks, rules: new WeakMap() };
    }
    const resolve = (): ClusterRule => withNodes(rule, this.#nodes.values(), this.#blockIndex);
    return { ...this.#resolved.rules.getOrInsertComputed(rule.nodes, resolve), action: rule.action };
  };

  close(): void {
    this.#pods.close();
    this.#nodes.close();
    this.#blocks.close();
  }
}

const orderedRulesOf = ({ stages }: Subject, direction: Direction): ClusterRule[] =>
  Object.values(stages?.[direction] ?? {}).flat();

/** A port's name at an address may be any pod's. */
function podsNamedBy(rule: Rule, direction: Direction): PodSelection[] {
  const goesByAddress = rule.anyone || rule.anyPod || rule.addresses;
  return goesByAddress && namesPeerPorts(rule, direction) ? [EVERY_POD] : rule.selectors;
}

/** Nodes are in no namespace, so they are watched as pods are that may be in any. */
const nodesNamedBy = ({ nodes }: ClusterRule): PodSelection[] => nodes.map((pods) => ({ namespaces: {}, pods }));
