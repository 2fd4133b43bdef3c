// The real nft, in two versions, judges what podwire's own compiler puts in the kernel.
import { beforeAll, describe, expect, test } from "vitest";
import { compileTable } from "../../../controller/agent/kernel/nftables/compile/table.ts";
import { findDrift, isIntact } from "../../../controller/agent/kernel/nftables/drift.ts";
import { NFT_VERSIONS, nftCommand } from "../../../scripts/setup/nft-versions.ts";
import { Namespace, suiteScope, testScope } from "../../support/index.ts";
import { listing, reconcilerIn, scriptFor, socketIn } from "../../support/nftables.ts";
import { FIREWALL, LANGUAGE, NETWORKS, POLICY } from "./tables.ts";

const TABLES = [FIREWALL, POLICY, NETWORKS, LANGUAGE];
const THEIRS = `table inet theirs {
  set links { type ifname; elements = { "eth0" }; }
  map services { type ipv4_addr . inet_service : verdict; elements = { 10.96.0.1 . 443 : accept }; }
  chain input { tcp dport { 22, 80 } accept; }
}`;

const load = (namespace: Namespace, nft: string[], script: string) =>
  namespace.run([...nft, "-f", "-"], { input: script });

describe.each(Object.keys(NFT_VERSIONS))("nft %s", (version) => {
  const scope = suiteScope();
  let nft: string[];
  let ours: Namespace;
  beforeAll(async () => {
    nft = nftCommand(version);
    ours = await Namespace.create(scope);
    expect(await ours.run([...nft, "--version"])).toContain(`v${version} `);
    await load(ours, nft, THEIRS);
    for (const table of TABLES) await reconcilerIn(ours, table.name).converge(table);
  });

  test("lists each table as it does after loading the same text itself", async () => {
    const theirs = await Namespace.create(testScope());
    await load(theirs, nft, [THEIRS, ...TABLES.map(scriptFor)].join("\n"));
    const expected = await listing(theirs, nft);
    expect(Object.keys(expected).length).toBeGreaterThan(60);
    expect(await listing(ours, nft)).toEqual(expected);

    const json = async (namespace: Namespace) =>
      JSON.parse(await namespace.run([...nft, "--json", "--stateless", "list", "ruleset"]))
        .nftables.map((entry) => JSON.stringify(entry, (key, value) => (key === "handle" ? undefined : value)))
        .sort();
    expect(await json(ours)).toEqual(await json(theirs));
  });

  test("loads again what it listed, and podwire then makes that readable by every version", async () => {
    const restored = await Namespace.create(testScope());
    await load(restored, nft, await ours.run([...nft, "list", "ruleset"]));
    expect(await listing(restored, nft)).toEqual(await listing(ours, nft));

    await load(restored, nft, "delete table inet theirs\n");
    for (const table of TABLES) await reconcilerIn(restored, table.name).converge(table);
    for (const other of Object.keys(NFT_VERSIONS)) {
      expect(await listing(restored, nftCommand(other))).toHaveProperty(["inet podwire-policy set ports"]);
    }
  });

  test("makes tables that podwire takes over, with the same result", async () => {
    const taken = await Namespace.create(testScope());
    await load(taken, nft, [THEIRS, ...TABLES.map(scriptFor)].join("\n"));
    const handles = async () => (await taken.run([...nft, "--handle", "list", "chains"])).match(/(table|chain) .*/g);
    const before = await handles();
    for (const table of TABLES) {
      await reconcilerIn(taken, table.name).converge(table);
      expect(await findDrift(socketIn(taken), compileTable(table))).toSatisfy(isIntact);
    }
    expect(await listing(taken, nft)).toEqual(await listing(ours, nft));
    expect(await handles()).toEqual(before);
  });
});
