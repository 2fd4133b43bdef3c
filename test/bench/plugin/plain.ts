import type { Scope } from "../../support/scope.ts";
import { interleave, timed } from "../run/measure.ts";
import { printFigure, printHeading, printRatio } from "../run/report.ts";
import type { Programs } from "./programs.ts";
import { add, callOf, newPod, type Site, timeProgram } from "./runtime.ts";
import { DUAL_STACK, IPV4, reference, standalone } from "./sites.ts";

const ROUNDS = 40;
const FEW_ROUNDS = 3;
const CROWD = 110;

export async function comparePlainCalls(scope: Scope, programs: Programs): Promise<void> {
  const sites = {
    ours: await standalone(scope, programs.ours, DUAL_STACK),
    ours4: await standalone(scope, programs.ours, IPV4),
    bridge: await reference(scope, programs.reference, "bridge", DUAL_STACK),
    ptp4: await reference(scope, programs.reference, "ptp", IPV4),
    ptp: await reference(scope, programs.reference, "ptp", DUAL_STACK),
  };
  const start = (name: string) => async () => ({
    add: (await timeProgram(sites.ours.host, `${programs.ours}/${name}`)).ms,
    del: Number.NaN,
  });
  const ours = await cycle(sites.ours);

  printHeading("One call, with no agent");
  const one = await interleave(ROUNDS, {
    ours,
    ours4: await cycle(sites.ours4),
    bridge: await cycle(sites.bridge),
    ptp4: await cycle(sites.ptp4),
    empty: start("empty"),
    tuned: start("tuned"),
  });
  compare("ADD, dual-stack", "add", one.ours, one.empty, "empty executable", 1.25);
  compare("ADD, dual-stack", "add", one.ours, one.tuned, "empty executable, tuned as ours");
  compare("ADD, dual-stack", "add", one.ours, one.bridge, "bridge");
  // It waits for duplicate address detection, so it gets few rounds.
  const slow = await interleave(FEW_ROUNDS, { ours, ptp: await cycle(sites.ptp) }, { warmUp: 0 });
  compare("ADD, dual-stack", "add", slow.ours, slow.ptp, "ptp");
  compare("ADD, IPv4", "add", one.ours4, one.ptp4, "ptp");
  compare("DEL, dual-stack", "del", one.ours, one.bridge, "bridge");
  compare("DEL, IPv4", "del", one.ours4, one.ptp4, "ptp");
  printFigure("ADD, dual-stack, peak resident", { value: await peakMegabytes(sites.ours), unit: "MB", atMost: 55 });

  printHeading(`${CROWD} calls at once, IPv4, until the last has ended`);
  const bridge4 = await reference(scope, programs.reference, "bridge", IPV4);
  const many = await interleave(
    FEW_ROUNDS,
    { ours: await crowd(sites.ours4), bridge: await crowd(bridge4), ptp: await crowd(sites.ptp4) },
    { warmUp: 0 },
  );
  for (const verb of ["add", "del"] as const) {
    for (const peer of ["bridge", "ptp"] as const) compare(verb.toUpperCase(), verb, many.ours, many[peer], peer);
  }
}

type Cycle = Record<"add" | "del", number>;

function compare(measure: string, verb: keyof Cycle, ours: Cycle[], theirs: Cycle[], peer: string, atMost?: number) {
  const times = (cycles: Cycle[]) => cycles.map((sample) => sample[verb]);
  printRatio(measure, { ours: times(ours), theirs: times(theirs), peer, unit: "ms", atMost });
}

async function cycle(site: Site) {
  const pod = await newPod(site);
  return async (): Promise<Cycle> => {
    const added = await add(site, pod);
    return { add: added.ms, del: (await added.del()).ms };
  };
}

async function crowd(site: Site) {
  const pods = await Promise.all(Array.from({ length: CROWD }, () => newPod(site)));
  const [plugin] = site.conflist.plugins;
  // One shell starts them all: this process would take longer over it than they run.
  const script = `for id in "$@"; do CNI_CONTAINERID=$id CNI_NETNS=/run/netns/$id "$0" <<<"$CONFIG" & jobs+=($!); done
    for job in "\${jobs[@]}"; do wait "$job" || failed=1; done; [ -z "$failed" ]`;
  const all = (verb: string) => {
    const { input, env } = callOf(site, verb, pods[0], plugin);
    const command = ["bash", "-c", script, `${site.binDir}/${plugin.type}`, ...pods.map(({ name }) => name)];
    return timed(() => site.host.run(command, { env: { ...env, CONFIG: String(input) } }));
  };
  return async (): Promise<Cycle> => ({ add: await all("ADD"), del: await all("DEL") });
}

async function peakMegabytes(site: Site): Promise<number> {
  const call = callOf(site, "ADD", await newPod(site), site.conflist.plugins[0]);
  const output = await site.host.run(["sh", "-c", '/usr/bin/time -f %M "$0" 2>&1', `${site.binDir}/podwire`], call);
  return (Number(output.split("\n").at(-1)) * 1024) / 1e6;
}
