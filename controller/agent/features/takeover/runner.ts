// The takeover inside a running agent. On a node that flannel does not have, it only looks after adopted pods.

import { existsSync } from "node:fs";
import { join } from "node:path";
import { listLinks } from "@podwire/shared/netlink/link";
import { isTableActive } from "@podwire/shared/netlink/nftables";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { messageOf } from "@podwire/shared/system/text";
import type { Node } from "../../../api/node.ts";
import { isSame } from "../../../api/parse.ts";
import type { Takeover } from "../../../api/takeover.ts";
import { CONFLIST } from "../../install/conflist.ts";
import { attachmentsIn } from "../../ipam/attachment.ts";
import type { ClusterInput } from "../../ipam/input.ts";
import { TableReconciler } from "../../kernel/nftables/index.ts";
import { netfilter } from "../../kernel/nftables/ruleset.ts";
import type { AgentContext, FeatureRunner, NodeState } from "../index.ts";
import { ADOPTED_TABLE, adoptedTable, adoptedVeths, isAdopted } from "./adopted.ts";
import { subnetsOf } from "./blockers.ts";
import { isClusterMigrating } from "./decide.ts";
import { Migration } from "./migration.ts";
import { DEFAULT_NETWORK, readRecord, type TakeoverRecord } from "./record.ts";
import { isFlannelHere } from "./survey.ts";

export class TakeoverRunner implements FeatureRunner {
  readonly #context: AgentContext;
  #migration: Migration | undefined;
  #hasStarted = false;
  /** The veths of the adopted pods, and those that the table was last written for. */
  #adopted: string[] = [];
  #written: string[] = [];
  #table: TableReconciler | undefined;

  constructor(context: AgentContext) {
    this.#context = context;
  }

  get takeover(): Takeover | undefined {
    return this.#migration?.status;
  }

  async prepare(node: Node, cluster: ClusterInput): Promise<void> {
    const record = this.#hasStarted ? undefined : (readRecord(this.#context.settings.stateDir) ?? recordFrom(node));
    // The last adopted pod may have ended while no agent ran.
    if (!this.#hasStarted && isTableActive(netfilter(), ADOPTED_TABLE)) this.#adoptedTable();
    this.#hasStarted = true;
    if (record || this.#migration?.hasRecord || this.#standsBy(node, cluster)) {
      this.#migration ??= new Migration(this.#context, this.#adoptedTable(), record);
      await this.#migration.advance(node, cluster);
    } else {
      this.#migration?.close();
      this.#migration = undefined;
    }
    await this.#keepAdopted();
  }

  applied(state: NodeState): void {
    this.#migration?.applied(state);
    this.#adopted = state.attachments.filter(isAdopted).map(({ key }) => key);
    if (!isSame(this.#adopted, this.#written)) this.#context.wake();
  }

  poll(): void {
    if (this.#table?.needsCheck || this.#migration?.isDue) this.#context.wake();
  }

  async run(signal: AbortSignal): Promise<void> {
    signal.addEventListener("abort", () => this.#migration?.close());
  }

  /** Whether the node is flannel's, or is about to be. A node on which podwire has pods never is. */
  #standsBy(node: Node, { blockIndex }: ClusterInput): boolean {
    const { cniConfDir, stateDir } = this.#context.settings;
    const isFlannels = node.flannel !== undefined && withNetlink((netlink) => isFlannelHere(netlink, cniConfDir));
    const isNew = (): boolean => !existsSync(join(cniConfDir, CONFLIST)) && isClusterMigrating(blockIndex, node.name);
    return (isFlannels || isNew()) && attachmentsIn(stateDir).length === 0;
  }

  #adoptedTable(): TableReconciler {
    this.#table ??= new TableReconciler(ADOPTED_TABLE);
    return this.#table;
  }

  async #keepAdopted(): Promise<void> {
    if (this.#adopted.length === 0 && !this.#table) return;
    // A step may just have changed them.
    const veths = adoptedVeths(withNetlink(listLinks), attachmentsIn(this.#context.settings.stateDir));
    this.#written = this.#adopted;
    const outcome = await this.#adoptedTable()
      .converge(adoptedTable(veths))
      .catch((error) => {
        // An older kernel refuses a link that has just gone. That must not hold up the node's routes.
        this.#context.warn("TakeoverFailing", `cannot write the rules for adopted pods: ${messageOf(error)}`);
      });
    if (outcome && veths.length === 0 && !this.#migration) this.#table = undefined;
    if (outcome === "repaired")
      this.#context.log.warn(`restored the nftables table ${ADOPTED_TABLE}, which something else changed`);
  }
}

/** The node's last report stands in for a record that was lost. */
function recordFrom(node: Node): TakeoverRecord | undefined {
  const { phase, flannel } = node.report?.takeover ?? {};
  if (!phase || phase === "Standby" || !flannel) return undefined;
  return { version: 1, phase, flannel, subnets: subnetsOf(node, flannel), network: DEFAULT_NETWORK };
}
