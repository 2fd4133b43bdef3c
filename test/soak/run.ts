// npm run soak -- [--minutes 20] [--seed 1]
import { parseArgs } from "node:util";
import { stopSignal } from "../../controller/runtime/stop-signal.ts";
import { Scope } from "../support/scope.ts";
import { soak } from "./soak.ts";

const MAX_GROWTH = 1.1;

const { values } = parseArgs({
  options: { minutes: { type: "string", default: "20" }, seed: { type: "string", default: "1" } },
});
const [minutes, seed] = [Number(values.minutes), Number(values.seed)];
if (!(minutes > 0 && minutes <= 240 && Number.isInteger(seed))) {
  console.error("--minutes takes a number up to 240, and --seed an integer.");
  process.exit(2);
}

const scope = new Scope();
const onFault = (name: string) => console.error(`${new Date().toISOString().slice(11, 19)} ${name}`);
const plan = { seed, seconds: minutes * 60, withFeatures: true, onFault, signal: stopSignal() };
const { tally, memory } = await soak(scope, plan).finally(() => scope.close());

const { counts, duplicates, leaks, failures } = tally;
for (const [what, count] of [...counts].sort()) console.log(`${String(count).padStart(7)}  ${what}`);
for (const [daemon, quarters] of memory.quarters()) {
  console.log(`${daemon}: ${quarters.map(Math.round).join(", ")} MB resident, by quarter of its life`);
  // The first quarter is the heap finding its size.
  if (quarters[3] > quarters[1] * MAX_GROWTH) failures.push(`${daemon} grew by more than a tenth`);
}
for (const finding of [...duplicates, ...leaks, ...failures]) console.log(finding);
console.log(`Seed ${seed}: ${duplicates.length} duplicates, ${leaks.length} leaks, ${failures.length} other failures.`);
process.exitCode = duplicates.length + leaks.length + failures.length > 0 ? 1 : 0;
