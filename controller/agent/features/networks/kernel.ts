// Keeps the kernel as the Networks need it, and notices when it may have drifted.

import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { linkOfNeighbour, RTM_DELNEIGH, RTM_NEWNEIGH } from "@podwire/shared/netlink/neighbour";
import { protocolOf, RTM_DELROUTE, RTM_NEWROUTE } from "@podwire/shared/netlink/route";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { readSysctl } from "@podwire/shared/system/sysctl";
import type { AgentSettings } from "../../../config/index.ts";
import { openAddressStore } from "../../ipam/attachment.ts";
import { enableForwarding } from "../../kernel/forwarding.ts";
import type { Kind } from "../../kernel/kind.ts";
import { TableReconciler } from "../../kernel/nftables/index.ts";
import { subscribe } from "../../kernel/notifications.ts";
import { type Attempt, Reconciler } from "../../kernel/reconciler.ts";
import type { NetworkWiring } from "./desired.ts";
import { NETWORKS_TABLE, networksTable } from "./firewall.ts";
import { kindsFor } from "./kinds.ts";

const FORWARDING = { 4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding" };

export class NetworkKernel {
  readonly #settings: AgentSettings;
  readonly #reconciler: Reconciler;
  readonly #table = new TableReconciler(NETWORKS_TABLE);
  readonly #announcements = subscribe();
  /** Where the host's earlier settings are noted, for `podwire cleanup`. */
  readonly #records: string;
  #links = new Set<number | undefined>();

  constructor(settings: AgentSettings, netlink: Netlink) {
    this.#settings = settings;
    this.#reconciler = new Reconciler(netlink, settings.sysctlDir);
    this.#records = openAddressStore(settings.stateDir, netlink, () => {}).directory;
  }

  /** It empties the kernel's queue, so the caller must remember a yes. */
  mayHaveDrifted(): boolean {
    const announced = this.#announcements.drain(({ type, body }) => {
      if (type === RTM_NEWROUTE || type === RTM_DELROUTE) return protocolOf(body) === ROUTE_PROTOCOL;
      // A bridge announces each MAC that it learns.
      return type === RTM_DELNEIGH ? this.#links.has(linkOfNeighbour(body)) : type !== RTM_NEWNEIGH;
    });
    return this.#links.size > 0 && (announced || this.#table.needsCheck);
  }

  /** The firewall comes first and goes last, so that no link of a network is ever without it. */
  async converge(wirings: NetworkWiring[], parked: string[]): Promise<Attempt[]> {
    const { vxlanPort, sysctlDir } = this.#settings;
    if (wirings.length > 0) await this.#table.converge(networksTable(wirings, vxlanPort));
    const routed = wirings.flatMap(({ bridge, rules = [] }) => (bridge ? [] : rules.map(({ family }) => family)));
    // As changes, so that a family which the kernel lacks stops no other network.
    const forwarding: Kind = () =>
      [...new Set(routed)]
        .filter((family) => readSysctl(sysctlDir, FORWARDING[family]) !== "1")
        .map((family) => {
          const remedy = (): void => enableForwarding(sysctlDir, this.#records, [family]);
          return { kind: "sysctl", state: "different", object: `IPv${family} forwarding`, remedy };
        });
    const attempts = this.#reconciler.converge(wirings, [...kindsFor(wirings, parked), forwarding]);
    this.#links = new Set(wirings.flatMap(({ ports }) => ports.map(({ name }) => this.#reconciler.indexOf(name))));
    if (wirings.length === 0) await this.#table.converge(undefined);
    return attempts;
  }

  close(): void {
    this.#announcements.close();
  }
}
