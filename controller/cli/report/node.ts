// One node's part of a report, collected on that node.

import { release } from "node:os";
import { join } from "node:path";
import { listAddresses } from "@podwire/shared/netlink/address";
import { listLinks } from "@podwire/shared/netlink/link";
import { listChains, NFPROTO } from "@podwire/shared/netlink/nftables";
import { listRoutes } from "@podwire/shared/netlink/route";
import { listRules } from "@podwire/shared/netlink/rule";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { isPodwire, otherConfigs, readConflist, typeOf } from "../../agent/install/conflist.ts";
import { netfilter } from "../../agent/kernel/nftables/ruleset.ts";
import { SETTINGS_RECORD } from "../../agent/recorded-settings.ts";
import { PATHS_FILE } from "../../agent/transport/probe/memory.ts";
import type { ClientConfig } from "../cluster/settings.ts";
import { askAgent } from "../doctor/agent.ts";
import { settingsOfAgent } from "../doctor/diagnose.ts";
import { Parts } from "./parts.ts";

const MAX_LOG_CHARACTERS = 2 ** 20;

export async function collectNode(client: ClientConfig): Promise<Parts> {
  const { stateDir, cniConfDir, listen } = settingsOfAgent(client);
  const parts = new Parts();
  for (const name of [SETTINGS_RECORD, PATHS_FILE, "plugin.log"]) {
    await parts.add(name, () => readIfPresent(join(stateDir, name))?.slice(-MAX_LOG_CHARACTERS));
  }
  await parts.add("cni.json", () => ({
    // Another plugin's settings may hold its credentials.
    plugins: readConflist(cniConfDir)?.conflist?.plugins.map((each) =>
      isPodwire(each) ? each : { type: typeOf(each) },
    ),
    otherConfigs: otherConfigs(cniConfDir),
  }));
  await parts.add("kernel.json", () =>
    withNetlink((netlink) => ({
      release: release(),
      architecture: process.arch,
      links: listLinks(netlink),
      addresses: listAddresses(netlink),
      routes: listRoutes(netlink),
      rules: listRules(netlink),
      baseChains: Object.values(NFPROTO).flatMap((family) =>
        listChains(netfilter(), family, ({ hook }) => Boolean(hook)),
      ),
    })),
  );
  await parts.add("metrics.txt", async () => (await askAgent(listen, "/metrics")).body);
  await parts.add("ipam.json", async () => (await askAgent(listen, "/v1/ipam")).body);
  return parts;
}
