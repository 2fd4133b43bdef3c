// Replaces every element of a set that is too large for one transaction, and looks at the kernel after each one.
import { execFileSync } from "node:child_process";
import { createSocket } from "node:dgram";
import { listSets, tableRef } from "@podwire/shared/netlink/nftables";
import type { Command } from "@podwire/shared/netlink/nftables-commands";
import { NftablesSocket } from "@podwire/shared/netlink/nftables-socket";
import { compileTable } from "../../../controller/agent/kernel/nftables/compile/table.ts";
import { findDrift, isIntact } from "../../../controller/agent/kernel/nftables/drift.ts";
import { TableReconciler } from "../../../controller/agent/kernel/nftables/index.ts";
import { replacementOf } from "../../../controller/agent/kernel/nftables/plan.ts";

const PORTS = { old: 1, new: 2 };
const NAME = '"a-link-name"';

/** It admits two addresses, as its first and last elements, on the port. The others are wide, so that few will do. */
function tableFor(port: number, count: number) {
  const element = (address: string, name = NAME) => `${address} . ${port} . ${name} . ${name} . ${name}`;
  const filler = Array.from({ length: count }, (_, i) => element(`10.${i >> 16}.${(i >> 8) & 255}.${i & 255}`));
  const elements = [element("127.0.0.1", '"lo"'), ...filler, element("127.0.0.2", '"lo"')];
  const rules = ["ip daddr . udp dport . oifname . oifname . oifname != @allowed drop"];
  return {
    name: "t",
    sets: { allowed: { declaration: "type ipv4_addr . inet_service . ifname . ifname . ifname", elements } },
    chains: { output: { hook: "type filter hook output priority 0", rules } },
  };
}

execFileSync("ip", ["link", "set", "lo", "up"]);
const udp = createSocket("udp4").unref();
/** The sender of a packet that the output hook drops gets an error. */
const passes = (address: string, port: number) =>
  new Promise((resolve) => udp.send("x", port, address, (error) => resolve(!error)));

const admitted: string[] = [];
let [transactions, gaps] = [0, 0];
class Watched extends NftablesSocket {
  override async commit(commands: Command[]) {
    await super.commit(commands);
    transactions++;
    const open: string[] = [];
    for (const [name, port] of Object.entries(PORTS)) {
      for (const address of ["127.0.0.1", "127.0.0.2"]) if (await passes(address, port)) open.push(name);
    }
    if (open.length === 2 && open[0] === open[1]) admitted.push(open[0]);
    else if (admitted.length > 0) gaps++;
  }
}

const socket = new Watched();
const fits = (count: number) => socket.fits(replacementOf(compileTable(tableFor(PORTS.new, count))));
let count = 8000;
while (count < 1e6 && fits(count)) count *= 2;
const reconciler = new TableReconciler("t", socket);
await reconciler.converge(tableFor(PORTS.old, 1));
const wanted = tableFor(PORTS.new, count);
await reconciler.converge(wanted);
console.log(
  JSON.stringify({
    fits: fits(count),
    intact: isIntact(await findDrift(socket, compileTable(wanted))),
    sets: listSets(socket.netlink, tableRef("t")).map(({ name }) => name),
    admitted: admitted.filter((name, i) => name !== admitted[i - 1]),
    transactions,
    gaps,
  }),
);
