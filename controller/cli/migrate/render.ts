import { someOf } from "../../agent/features/check.ts";
import { HELD_BACK } from "../../api/takeover.ts";
import { formatTable, printable } from "../output/index.ts";
import type { Plan } from "./plan.ts";

const COMMAND = "podwire migrate flannel";

export function planAsLines(plan: Plan): string[] {
  const { nodes, next } = plan;
  if (next === "nothing") return ["no node has anything of flannel's, so there is nothing to do"];
  const rows = nodes.map(({ name, phase, backend, podCidrs, pods }) => [
    name,
    phase,
    backend,
    podCidrs.join(",") || undefined,
    pods,
  ]);
  const blocked = Map.groupBy(
    nodes.flatMap(({ name, blockers }) => blockers.map((fault) => ({ name, ...fault }))),
    ({ problem, remedy }) => `${problem}\n${remedy}`,
  );
  const obstacles = [...blocked.values()].flatMap((group) => [
    `  ${someOf(group.map(({ name }) => name))}: ${group[0]?.problem}`,
    `    remedy: ${group[0]?.remedy}`,
  ]);
  const text = [
    ...(next === "convert" ? conversion(plan) : []),
    ...finishing(plan),
    ...(obstacles.length > 0 ? ["", "In the way:", ...obstacles] : []),
    "",
    `Nothing has been changed. Next: ${obstacles.length > 0 ? "mend what is in the way" : `${COMMAND} ${nextFlags(plan)}`}`,
  ];
  return [...formatTable(["node", "phase", "backend", "pod cidrs", "pods"], rows), ...text.map(printable)];
}

function nextFlags({ next, daemonSet }: Plan): string {
  if (next === "finish") return "--finish";
  return daemonSet ? "--node NAME, or --all" : "--node NAME --flanneld-stopped";
}

function conversion({ daemonSet, enforced }: Plan): string[] {
  return [
    "",
    "Converting a node, which --hand-back undoes:",
    "  the agents are restarted once, with /var/lib/cni, /run/flannel and /run/xtables.lock mounted",
    daemonSet
      ? `  DaemonSet ${daemonSet} is kept off the node`
      : "  flanneld is no DaemonSet here, so you stop it on the node first",
    "  its pods move from cni0 to routed veths, with their addresses, hostPorts and bandwidth limits",
    "  new pods get their addresses from podwire, and packets between nodes keep to flannel's paths",
    `  ${HELD_BACK}`,
    enforced.length > 0
      ? `  these policies, which flannel ignores, start to be enforced:`
      : "  no NetworkPolicy starts to be enforced",
    ...enforced.map((name) => `    ${name}`),
  ];
}

function finishing({ daemonSet }: Plan): string[] {
  return [
    "",
    "Finishing, once every node is converted:",
    "  one node at a time, packets between nodes move to podwire's paths",
    `  ${daemonSet ? `DaemonSet ${daemonSet}, its ConfigMap, and ` : ""}flannel's links, rules, files and annotations are removed for good`,
  ];
}
