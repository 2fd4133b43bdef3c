// nftables over netlink. A `Table` is written in nft's language, of which compile/ knows the part that podwire uses,
// and refuses the rest. drift.ts compares it with the kernel, plan.ts makes the commands, and this file sends them.
import { isTableActive, qualified, rulesetGeneration, tableRef, tableState } from "@podwire/shared/netlink/nftables";
import type { Command } from "@podwire/shared/netlink/nftables-commands";
import type { NftablesSocket } from "@podwire/shared/netlink/nftables-socket";
import { SystemError } from "@podwire/shared/system/libc";
import { RateLimiter } from "../../../runtime/rate-limiter.ts";
import type { Table } from "./compile/source.ts";
import { type CompiledTable, compileTable } from "./compile/table.ts";
import { type Drift, findDrift, isIntact } from "./drift.ts";
import { encode, planEdit, planRepair, removalOf, replacementOf, withStagedSets } from "./plan.ts";
import { socketFor } from "./ruleset.ts";

/**
 * What `converge` had to do. "written": the kernel's table was not known, or more than elements had to change; all
 * that differed has been written. "repaired": someone else had changed the table.
 */
export type Outcome = "nothing" | "edited" | "written" | "repaired";

/** Keeps one nftables table as it should be. */
export class TableReconciler {
  readonly #name: string;
  readonly #socket: NftablesSocket;
  /** Rate-limits drift checks: kube-proxy changes the ruleset all day, and each check reads every element. */
  readonly #limiter = new RateLimiter(50);
  /** What the kernel was last given. Undefined before the first write, and after a failure. */
  #written: { table: Table | undefined } | undefined;
  /** The generation at which the table was last known to be right. */
  #trusted: number | undefined;

  constructor(name: string, socket = socketFor(name)) {
    this.#name = name;
    this.#socket = socket;
  }

  /** Whether the ruleset has changed, so that `converge` would look at the table again. Cheap enough to poll. */
  get needsCheck(): boolean {
    if (this.#written?.table === undefined || this.#generation() === this.#trusted) return false;
    return this.#limiter.isDue || !isTableActive(this.#socket.netlink, this.#name);
  }

  /** Brings the kernel to `table`, or removes the table if that is undefined. Calls must not overlap. */
  async converge(table: Table | undefined): Promise<Outcome> {
    const written = this.#written;
    this.#written = undefined;
    let outcome = written && (await this.#edit(written.table, table));
    if (!outcome) await (table ? this.#reconcile(table) : this.#remove());
    this.#written = { table };
    if (!outcome || !table || !this.needsCheck) return outcome ?? "written";

    this.#written = undefined;
    if (await this.#reconcile(table, this.#limiter)) outcome = "repaired";
    this.#written = { table };
    return outcome;
  }

  /**
   * Applies the difference between two tables, and reads nothing. Undefined where that is not enough. Reconciling then
   * succeeds, or reports the real fault.
   */
  async #edit(before: Table | undefined, after: Table | undefined): Promise<Outcome | undefined> {
    if (before === after) return "nothing";
    const edit = before && after && planEdit(before, after);
    if (!edit) return undefined;
    const commands = await encode(edit.steps);
    if (commands.length === 0) return "nothing";
    if (!this.#socket.fits(commands) || !(await this.#tryCommit(commands))) return undefined;
    return edit.isReshaped ? "written" : "edited";
  }

  async #remove(): Promise<void> {
    if (tableState(this.#socket.netlink, tableRef(this.#name)) !== "missing") await this.#commit(removalOf(this.#name));
  }

  /** Reads the kernel's table, and writes what differs. Gives whether anything did. */
  async #reconcile(table: Table, limiter?: RateLimiter): Promise<boolean> {
    const wanted = compileTable(table);
    const read = (target = wanted): Promise<Drift> => findDrift(this.#socket, target);
    this.#trusted = this.#generation();
    const drift = await (limiter ? limiter.run(read) : read());
    if (isIntact(drift)) return false;
    if (await this.#repair(wanted, drift)) return true;

    // The change is too large for one transaction, as it can be in a user namespace. So the rules move to full copies
    // of the sets, and then back. A packet still sees the old table or the new one, and never a part.
    for (const target of [withStagedSets(wanted), wanted]) {
      if (await this.#repair(target, await read(target))) continue;
      throw new Error(
        `the change to table ${qualified(this.#name)} exceeds the socket's buffer; raise net.core.wmem_max`,
      );
    }
    return true;
  }

  /** Repairs the drift. Returns false, and changes nothing, where the cutover does not fit in one transaction. */
  async #repair(wanted: CompiledTable, drift: Drift): Promise<boolean> {
    const plan = planRepair(wanted, drift);
    const [preparation, cutover] = [await encode(plan.preparation), await encode(plan.cutover)];
    if (!this.#socket.fits(cutover)) return false;
    const whole = [...preparation, ...cutover];
    try {
      for (const batch of this.#socket.fits(whole) ? [whole] : [...this.#socket.split(preparation), cutover]) {
        await this.#commit(batch);
      }
    } catch (error) {
      // Replace the whole table: others can put objects in it that go only with the table.
      const replacement = drift.table === "active" && replacementOf(wanted);
      if (!replacement || !this.#socket.fits(replacement)) throw error;
      await this.#commit(replacement);
    }
    return true;
  }

  /** Commits, and returns false where the kernel refuses. */
  async #tryCommit(commands: Command[]): Promise<boolean> {
    try {
      await this.#commit(commands);
      return true;
    } catch (error) {
      if (error instanceof SystemError) return false;
      throw error;
    }
  }

  async #commit(commands: Command[]): Promise<void> {
    const before = this.#generation();
    await this.#socket.commit(commands);
    // If no other transaction came before or after, there is nothing to check.
    if (before === this.#trusted && this.#generation() === before + 1) this.#trusted++;
  }

  /** The ruleset's generation. NaN if unknown, which equals no other, so the table is checked. */
  #generation(): number {
    return rulesetGeneration(this.#socket.netlink) ?? Number.NaN;
  }
}
