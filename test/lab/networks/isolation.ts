import { expect } from "vitest";
import { bindUdp } from "../../../controller/cli/demo/sockets.ts";
import { eventually, type Namespace, run, testScope } from "../../support/index.ts";

interface Member {
  path: string;
  /** On the default network. */
  addresses: string[];
  /** On net1. */
  extra: string[];
}

const PORT = 7008;
const familyOf = (address: string) => (address.includes(":") ? 6 : 4);

/**
 * `networks` holds two members of each, on different nodes. Single datagrams show a leak in one direction, which a
 * question that needs its answer would hide.
 */
export async function expectIsolation(networks: Member[][], nodes: { namespace: Namespace; addresses: string[] }[]) {
  const scope = testScope();
  const heard = new Set<string>();
  const hosts = nodes.map(({ namespace, addresses }) => ({ path: namespace.path, addresses, extra: [] }));
  const everyone = [...networks.flat(), ...hosts];
  const sockets = new Map(
    everyone.map((member) => {
      const [four, six] = ([4, 6] as const).map((family) =>
        bindUdp(member.path, family, family === 4 ? PORT : PORT + 1),
      );
      for (const socket of [four, six]) {
        socket.on("message", (text) => heard.add(String(text)));
        scope.defer(() => socket.close());
      }
      return [member, { 4: four, 6: six }];
    }),
  );
  const send = (from: Member, to: string, text: string) =>
    new Promise((sent) => sockets.get(from)[familyOf(to)].send(text, familyOf(to) === 4 ? PORT : PORT + 1, to, sent));
  const ip = (member: Member, lines: string[]) =>
    run(["nsenter", `--net=${member.path}`, "--", "ip", "-batch", "-"], { input: `${lines.join("\n")}\n` });

  // Into a network: by the default one, and from the nodes themselves.
  for (const from of everyone) {
    const strangers = networks.filter((members) => !members.includes(from)).flat();
    for (const to of strangers.flatMap(({ extra }) => extra))
      await send(from, to, `leak from ${from.addresses[0]} to ${to}`);
  }

  // Out of a network: each member sends all that is foreign by net1, in frames for the host's end of its link.
  for (const members of networks) {
    for (const [index, from] of members.entries()) {
      const others = everyone.filter((member) => !members.includes(member));
      const targets = others
        .flatMap(({ addresses, extra }) => [...addresses, ...extra])
        .filter((to) => from.extra.some((own) => familyOf(own) === familyOf(to)));
      const [{ link_index }] = JSON.parse(
        await run(["nsenter", `--net=${from.path}`, "ip", "-json", "link", "show", "net1"]),
      );
      const links = await nodes[index].namespace.ipJson("link");
      const end = links.find(({ ifindex }) => ifindex === link_index);
      for (const { address: mac } of [end, ...links.filter(({ ifname }) => ifname === end.master)]) {
        await ip(
          from,
          targets.flatMap((to) => [`route add ${to} dev net1`, `neighbour replace ${to} lladdr ${mac} dev net1`]),
        );
        for (const to of targets) await send(from, to, `leak from ${from.extra[0]} to ${to}`);
        await ip(
          from,
          targets.flatMap((to) => [`route delete ${to} dev net1`, `neighbour delete ${to} dev net1`]),
        );
      }
    }
  }

  // What is allowed arrives at the same sockets, and after all of the above.
  const allowed = networks.flatMap(([one, other]) =>
    [
      [one, other],
      [other, one],
    ].flatMap(([from, to]) => [...to.extra, ...to.addresses].map((address) => ({ from, address }))),
  );
  await eventually(async () => {
    for (const { from, address } of allowed) await send(from, address, address);
    expect([...heard].sort()).toEqual(allowed.map(({ address }) => address).sort());
  });
}
