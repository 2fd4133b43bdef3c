import { Pace } from "../pace.ts";
import { type Listing, list, runScript } from "./nft.ts";
import { generation, isActive } from "./ruleset.ts";
import { removalOf, scriptBetween, scriptFor, type Table } from "./table.ts";

/** What `converge` had to do. "repaired": someone else had changed the table. */
export type Outcome = "nothing" | "edited" | "written" | "repaired";

/** Keeps one nftables table as it should be. */
export class TableKeeper {
  readonly #name: string;
  /** kube-proxy changes the ruleset all day, and each check runs nft. */
  readonly #pace = new Pace(50);
  /** What the kernel was last given, and how nft lists that. Undefined before the first write, and after a failure. */
  #written: { table: Table | undefined; shape: string } | undefined;
  /** The generation at which the table was last known to be right. */
  #trusted: number | undefined;

  constructor(name: string) {
    this.#name = name;
  }

  /** Whether the ruleset has changed, so that `converge` would look at the table again. Cheap enough to poll. */
  get needsCheck(): boolean {
    if (this.#written?.table === undefined || generation() === this.#trusted) return false;
    return this.#pace.isDue || !isActive(this.#name);
  }

  /** Undefined removes the table. Calls must not overlap. */
  async converge(table: Table | undefined): Promise<Outcome> {
    const outcome = await this.#update(table);
    if (!table || !this.needsCheck) return outcome;
    if (isActive(this.#name) && (await this.#pace.run(() => this.#isIntact(table)))) return outcome;
    await this.#write(table);
    return "repaired";
  }

  async #update(table: Table | undefined): Promise<Outcome> {
    const written = this.#written;
    if (written && written.table === table) return "nothing";
    const edits = table && written?.table && scriptBetween(written.table, table);
    if (written && edits !== undefined && (edits === "" || (await this.#edit(edits)))) {
      written.table = table;
      return edits === "" ? "nothing" : "edited";
    }
    await this.#write(table);
    return "written";
  }

  /** An edit fails where the table has drifted. Writing it whole then succeeds, or reports the real fault. */
  #edit(script: string): Promise<boolean> {
    return this.#commit(script).then(
      () => true,
      () => false,
    );
  }

  async #write(table: Table | undefined): Promise<void> {
    this.#written = undefined;
    this.#trusted = generation();
    await this.#commit(table ? scriptFor(table) : removalOf(this.#name));
    this.#written = { table, shape: shapeOf(table && (await this.#list("--terse"))) };
  }

  async #commit(script: string): Promise<void> {
    await runScript(script);
    // If no other transaction came before or after, there is nothing to check.
    if (this.#trusted !== undefined && generation() === this.#trusted + 1) this.#trusted++;
  }

  async #isIntact({ sets, chains }: Table): Promise<boolean> {
    const seen = generation();
    const listing = (await this.#list()) ?? [];
    const isFull = ({ set, map }: Listing[number]): boolean => {
      const { name, elem } = set ?? map ?? {};
      return !name || (Array.isArray(elem) ? elem.length : 0) === sets[String(name)]?.elements.length;
    };
    // The shape was listed a moment after the write, and may be that of a table that had been changed already.
    const hasEachRule =
      listing.filter(({ rule }) => rule).length === Object.values(chains).flatMap(({ rules }) => rules).length;
    const intact = hasEachRule && shapeOf(listing) === this.#written?.shape && listing.every(isFull);
    if (intact) this.#trusted = seen;
    return intact;
  }

  #list(...options: string[]): Promise<Listing | undefined> {
    return list("--stateless", ...options, "list", "table", "inet", this.#name);
  }
}

/** A listing without its sets' elements, and without what changes by itself. */
function shapeOf(listing: Listing | undefined): string {
  const shed = ["elem", "handle", "packets", "bytes"];
  return JSON.stringify(listing ?? [], (key, value: unknown) => (shed.includes(key) ? undefined : value));
}
