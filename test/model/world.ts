// Safety rests on two facts of time, which the model keeps to. A machine whose Node stays deleted is off before the
// quarantine ends. And a reboot takes longer than a request, or than news of a Node takes to reach a controller.
import { BLOCKS, NAMESPACES, NODES } from "../../controller/api/index.ts";
import { Leader } from "./leader.ts";
import { Machine } from "./machine.ts";
import { ModelStore } from "./store.ts";

export const QUARANTINE_MS = 600_000;
const SKEW_MS = 5000;

export class World {
  readonly store: ModelStore;
  readonly leaders: Leader[];
  readonly machines: Machine[];
  /** Requests that have been sent. They land in any order, or never. */
  readonly underWay: (() => void)[] = [];
  /** How many pods of each sort have started. */
  readonly tally = { ordinary: 0, static: 0, sticky: 0 };
  /** How often an agent would have cut a pod off, for holding another node's address. */
  fenced = 0;
  now = Date.parse("2026-01-01T00:00:00Z");
  #random: number;
  #ids = 0;

  constructor(seed: number, { atomicClaim = true } = {}) {
    this.#random = seed;
    this.store = new ModelStore(atomicClaim);
    for (const name of ["red", "blue"]) this.store.put(NAMESPACES, { metadata: { name, labels: { team: name } } });
    this.leaders = [new Leader(this, 0), new Leader(this, SKEW_MS)];
    this.machines = ["a", "b", "c", "d"].map((name) => new Machine(this, name));
  }

  newId = (): string => `id-${++this.#ids}`;

  /** A whole number below `bound`, from the seed. */
  below = (bound: number): number => {
    this.#random = (this.#random + 0x9e3779b9) | 0;
    const mixed = Math.imul(this.#random ^ (this.#random >>> 16), 0x21f0aaad);
    return Math.floor(((Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97) >>> 0) / 2 ** 32) * bound);
  };
  pick = <T>(items: T[]): T => items[this.below(items.length)];
  chance = (percent: number): boolean => this.below(100) < percent;

  landAll(): void {
    for (const land of this.underWay.splice(0)) land();
  }

  reboot(machine: Machine): void {
    this.landAll();
    for (const { view } of this.leaders) view.catchUp();
    machine.boot();
  }

  wait(ms: number): void {
    this.now += ms;
    for (const machine of this.machines.filter(({ goneSince }) => goneSince !== undefined)) {
      const { name, goneSince } = machine;
      const resting = this.store
        .latest(BLOCKS)
        .values()
        .some(({ node, phase }) => node === name && phase === "Quarantined");
      if (this.store.get(NODES, { name }) && !resting && this.underWay.length === 0) machine.goneSince = undefined;
      else if (this.now + SKEW_MS >= goneSince + QUARANTINE_MS) this.reboot(machine);
    }
  }
}
