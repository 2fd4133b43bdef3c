import { expect } from "vitest";
import { eventually, type Namespace, probe, run } from "../../support/index.ts";

type Place = Pick<Namespace, "path">;

const inside = ({ path }: Place, line: string) => run(["nsenter", `--net=${path}`, "--", ...line.split(" ")]);

export async function linksIn(place: Place): Promise<string[]> {
  return JSON.parse(await inside(place, "ip -json link")).map(({ ifname }) => ifname);
}

/** IPv4 first. None, if there is no such link. */
export async function addressesOn(place: Place, link: string): Promise<string[]> {
  const found = JSON.parse(await inside(place, "ip -json address")).find(({ ifname }) => ifname === link);
  return (found?.addr_info ?? []).filter(({ scope }) => scope === "global").map(({ local }) => local);
}

/** What a host holds for Networks, as its own tools list it. Every such line has a Network's number or the table's name. */
export async function kernelObjects(host: Place): Promise<string[]> {
  const listings = [
    "ip -oneline link",
    ...["-4", "-6"].flatMap((family) => [`ip ${family} route show table all`, `ip ${family} rule`]),
    "ip neighbour show nud permanent",
    "bridge fdb show",
    "nft list tables",
  ];
  const lines = (await Promise.all(listings.map((line) => inside(host, line)))).flatMap((text) => text.split("\n"));
  return lines.filter((line) => /(table |lookup |group |pw-br|pw-vx)112\d{3}\b|podwire-networks/.test(line));
}

/** Both protocols reach each address, from the sender's own address of the same network. */
export async function expectTraffic(from: Place, own: string[], to: string[]): Promise<void> {
  expect(to).toHaveLength(own.length);
  expect(to).not.toEqual([]);
  for (const [index, address] of to.entries()) {
    await eventually(() => probe(from, "udp", address, { timeoutMs: 300 }));
    expect([await probe(from, "udp", address), await probe(from, "tcp", address)]).toEqual([own[index], own[index]]);
  }
}
