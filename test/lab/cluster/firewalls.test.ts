import { expect, test } from "vitest";
import { echoServer, eventually, nft, probe, testScope } from "../../support/index.ts";
import { addEchoPod, allReach, logs, reaches, startLab } from "./lab.ts";

const FIREWALLD = `table inet firewalld {
  chain filter_FORWARD {
    type filter hook forward priority filter + 10; policy accept;
    ct state established,related accept
    reject with icmpx admin-prohibited
  }
}`;
const HARMLESS = `table inet other {
  chain filter-forward { type filter hook forward priority filter; ct state invalid drop; tcp dport 25 reject; }
}`;

test("each firewall that drops forwarded packets is named, and its remedy lets pods through", async () => {
  const lab = await startLab(testScope());
  const node = await lab.addNode("a");
  const { namespace } = node;
  const shell = (line: string) => namespace.run(["sh", "-ec", line]);
  await shell("iptables-nft -P FORWARD DROP; ip6tables-nft -A FORWARD -j REJECT");
  await shell("iptables-legacy -P FORWARD DROP; ip6tables-legacy -P FORWARD DROP");
  await nft(namespace, `${FIREWALLD}\n${HARMLESS}`);
  await node.startAgent();
  const pods = [await addEchoPod(node, "one"), await addEchoPod(node, "two")];
  await echoServer(lab.outside.namespace);
  await expect(probe(pods[0], "tcp", pods[1].addresses[0], { timeoutMs: 300 })).rejects.toThrow();

  const named = () => [
    ...node
      .agent()
      .log()
      .matchAll(/"msg":"(chain [^;]*) drops pods' packets; (.*)"/g),
  ];
  await eventually(() => {
    expect(
      named()
        .map(([, chain]) => chain)
        .sort(),
    ).toEqual([
      "chain FORWARD of ip6tables-legacy",
      "chain FORWARD of iptables-legacy",
      "chain FORWARD of table ip filter",
      "chain FORWARD of table ip6 filter",
      "chain filter_FORWARD of table inet firewalld",
    ]);
  }, 40_000);
  for (const [, chain, remedy] of named()) {
    // What firewall-cmd would add.
    const trust = (side: string) => `insert rule inet firewalld filter_FORWARD ${side} "pw*" accept`;
    if (chain.includes("firewalld")) await nft(namespace, `${trust("iifname")}\n${trust("oifname")}`);
    else
      await shell(
        remedy
          .replace("run ", "")
          .replace(" and ", "; ")
          .replace(/tables /g, "tables-nft "),
      );
  }
  await allReach(pods);
  await reaches(pods[0], lab.outside.addresses[0], node.addresses[0]);

  await node.agent().stop();
  await nft(namespace, "table inet late { chain block { type filter hook forward priority 0; policy drop; }; }");
  await node.startAgent();
  await logs(node, /chain block of table inet late/);
  expect(named()).toHaveLength(1);
});
