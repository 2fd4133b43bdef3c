// What a process costs, as the kernel counts it.
import { readdirSync, readFileSync } from "node:fs";

/** A line of /proc/PID/status, in bytes. */
export function memoryOf(pid: number, line: "VmRSS" | "VmHWM" | "RssAnon"): number {
  return Number(new RegExp(`^${line}:\\s*(\\d+)`, "m").exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]) * 1024;
}

/** The processor time of its threads, and of the programs that it has run. */
export function busyMs(pid: number): number {
  const read = (path: string) => readFileSync(`/proc/${pid}/${path}`, "utf8").split(" ").map(Number);
  const threads = readdirSync(`/proc/${pid}/task`).map((task) => read(`task/${task}/schedstat`)[0] / 1e6);
  const childrenTicks = read("stat").slice(15, 17);
  return [...threads, ...childrenTicks.map((ticks) => ticks * 10)].reduce((sum, ms) => sum + ms);
}
