import { writeFileSync } from "node:fs";
import type { Namespace } from "../../support/namespace.ts";

/** Gives a host's conntrack table this many entries, half in each family, between addresses that no pod has. */
export async function fillConntrack(host: Namespace, count: number): Promise<void> {
  const lines = Array.from({ length: count }, (_, i) => {
    const [from, to] = i % 2 ? ["2001:db8::1", "2001:db8::2"] : ["198.51.100.1", "198.51.100.2"];
    return `-I -s ${from} -d ${to} -p udp --sport ${1 + (i % 50_000)} --dport ${1 + Math.floor(i / 50_000)} -t 900\n`;
  });
  const path = `${host.scope.tempDir()}/entries`;
  writeFileSync(path, lines.join(""));
  await host.run(["conntrack", "--load-file", path]);
}

/** The source of each tracked connection, but for those of `fillConntrack`. IPv4 comes first. */
export async function trackedSources(host: Namespace): Promise<string[]> {
  const listings = await Promise.all(["ipv4", "ipv6"].map((family) => host.run(["conntrack", "-L", "-f", family])));
  const sources = [...listings.join("\n").matchAll(/^(?:tcp|udp) .*?src=(\S+)/gm)].map(([, source]) => source);
  return sources.filter((source) => !["198.51.100.1", "2001:db8::1"].includes(source));
}
