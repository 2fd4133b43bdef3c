// Seeded traffic, and all that its two ends see of it.
import { createHash } from "node:crypto";
import { once } from "node:events";
import { setTimeout as pause } from "node:timers/promises";
import fc from "fast-check";
import { LIFETIME_MS } from "../../../controller/agent/features/fastpath/program/egress.ts";
import { addTable, ECHO_PORT, type Namespace, nft, Scope, sendUdp } from "../../support/index.ts";
import { converse, HOST_PORT, SERVICE_PORT, type Site } from "./site.ts";

const step = fc.record({
  // Around the pods' MTU of 1450, and far beyond it.
  bytes: fc.oneof(
    fc.integer({ min: 1, max: 200 }),
    fc.integer({ min: 1340, max: 1440 }),
    fc.integer({ min: 1, max: 9000 }),
  ),
  /** For UDP: the TTL of a datagram that goes before, and may not get there. */
  ttl: fc.constantFrom(0, 0, 0, 0, 0, 0, 1, 2, 3, 4),
  pauses: fc.nat(40).map((n) => n === 20),
});

export const conversations = (seed: number, count: number) =>
  fc.sample(
    fc.record({
      path: fc.nat(1000),
      family: fc.nat(1),
      protocol: fc.constantFrom("tcp", "udp"),
      steps: fc.array(step, { minLength: 20, maxLength: 60 }),
      resets: fc.boolean(),
    }),
    { seed, numRuns: count, unbiased: true },
  );

type Conversation = ReturnType<typeof conversations>[number];

/** Gives what the clients were answered, the headers that each end received, and the ends' counts of bad packets. */
export async function play(site: Site, all: Conversation[], denied: Namespace & { addresses: string[] }) {
  const scope = new Scope();
  try {
    const ends = [...site.pods, denied, site.outside.namespace];
    const watchers = await Promise.all(ends.map((end) => watch(scope, end)));
    const paths = Object.values(site.paths);
    const answers = await Promise.all(
      all.map(async (conversation, number) => {
        const path = paths[conversation.path % paths.length];
        await sendUdp(
          path.from === site.client ? site.client : site.direct,
          denied.addresses[conversation.family],
          ECHO_PORT,
          "x",
        );
        return talk(scope, path, conversation, number);
      }),
    );
    return { answers, received: await Promise.all(watchers.map((read) => read())) };
  } finally {
    await scope.close();
  }
}

async function talk(
  scope: Scope,
  path: Site["paths"]["VXLAN"],
  { family, protocol, steps, resets }: Conversation,
  number: number,
) {
  const address = path.addresses[family];
  const { tcp, udp, ask } = await converse(scope, path.from, protocol, address, path.port);
  const seen = new Set<string>();
  for (const [index, { bytes, ttl, pauses }] of steps.entries()) {
    const noise = (length: number) =>
      createHash("shake128", { outputLength: length }).update(`${number} ${index}`).digest("hex").slice(0, length);
    if (pauses) await pause(LIFETIME_MS);
    // The first is answered, so that the flow is established.
    if (udp && ttl && index > 0) {
      udp.setTTL(ttl);
      await new Promise((sent) => udp.send("", path.port, address, sent));
      udp.setTTL(64);
    }
    seen.add(await ask(noise(tcp ? bytes * 10 : bytes)));
  }
  if (!tcp) return { seen: [...seen] };
  if (resets) tcp.resetAndDestroy();
  else tcp.end();
  const [hadError] = await once(tcp, "close");
  return { seen: [...seen], hadError };
}

async function watch(scope: Scope, end: Namespace) {
  const ports = `{ ${ECHO_PORT}, ${SERVICE_PORT}, ${HOST_PORT} }`;
  const kinds = [
    { ip: "ip", ttl: "ttl", type: "ipv4_addr" },
    { ip: "ip6", ttl: "hoplimit", type: "ipv6_addr" },
  ].flatMap((family) => ["sport", "dport"].map((port) => ({ ...family, port, name: family.ip + port })));
  const sets = kinds.map(
    ({ name, type }) => `set ${name} { type ${type} . ${type} . inet_proto . inet_service . mark; flags dynamic; }`,
  );
  // nft cannot list a set that has a TTL in a concatenation, so the mark stands for it.
  const rules = kinds.flatMap(({ name, ip, ttl, port }) =>
    [1, 2, 3, 4, 60, 61, 62, 63, 64].map((value) => {
      const key = `${ip} saddr . ${ip} daddr . meta l4proto . th ${port} . meta mark`;
      return `meta l4proto { tcp, udp } th ${port} ${ports} ${ip} ${ttl} ${value} meta mark set ${value} add @${name} { ${key} };`;
    }),
  );
  const table = await addTable(
    scope,
    end,
    `${sets.join("\n")}\nchain input { type filter hook input priority 0; ${rules.join(" ")} }`,
  );
  const badPackets = async () => {
    const { kernel } = JSON.parse(await end.run(["nstat", "--json", "--ignore", "--noupdate", "--zeros"]));
    return Object.entries<number>(kernel).reduce(
      (sum, [name, count]) => sum + (/CsumErrors|HdrErrors|Truncated/.test(name) ? count : 0),
      0,
    );
  };
  const before = await badPackets();
  return async () => {
    const listing = await nft(end, `list table inet ${table}`);
    const headers = [...listing.matchAll(/elements = \{([^}]*)\}/g)].flatMap(([, list]) =>
      list.split(",").map((text) => text.trim()),
    );
    return { headers: headers.sort(), badPackets: (await badPackets()) - before };
  };
}
