import { memoryOf } from "../support/usage.ts";
import type { SoakCluster } from "./cluster.ts";

/** Resident memory of each daemon, sampled through the run. */
export class MemoryLog {
  readonly #samples = new Map<string, number[]>();
  #rounds = 0;

  sample({ nodes, controllers }: SoakCluster): void {
    this.#rounds++;
    const daemons = [
      ...nodes.map((node) => ({ role: "agent", pid: node.agent().pid })),
      ...controllers.map(({ pid }) => ({ role: "controller", pid })),
    ];
    for (const { role, pid } of daemons) {
      this.#samples.getOrInsert(`${role} ${pid}`, []).push(memoryOf(pid, "VmRSS") / 1e6);
    }
  }

  /** For each that lived through half the run, its median MB in each quarter of its life. */
  quarters(): [daemon: string, megabytes: number[]][] {
    const median = (part: number[]) => part.sort((a, b) => a - b)[part.length >> 1];
    return [...this.#samples]
      .filter(([, { length }]) => length >= Math.max(4, this.#rounds * 0.45))
      .map(([daemon, all]) => {
        const cut = (quarter: number) => Math.round((all.length * quarter) / 4);
        return [daemon, [0, 1, 2, 3].map((quarter) => median(all.slice(cut(quarter), cut(quarter + 1))))];
      });
  }
}
