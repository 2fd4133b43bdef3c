import { type Cell, formatFields, formatTable } from "../output/index.ts";
import type { RingPlace } from "../plan/rings.ts";
import type { Answer } from "./answer.ts";
import type { Match } from "./match.ts";

/** Too long for a table. One match, and JSON, show them. */
const WIDE = ["uid", "container"];

export function answerAsLines({ matches, ring }: Answer): string[] {
  const rows = matches.map(cellsOf);
  const inRings = { "four rings": ring && ringAsText(ring) };
  if (rows.length <= 1) return formatFields({ ...rows[0], ...inRings });
  const isShown = (name: string): boolean => !WIDE.includes(name) && rows.some((row) => row[name] !== undefined);
  const columns = Object.keys(rows[0] ?? {}).filter(isShown);
  const table = rows.map((row) => columns.map((name) => row[name]));
  return [...formatTable(columns, table), ...formatFields(inRings)];
}

function cellsOf(match: Match): Record<string, Cell> {
  const { address, use, pool, block, phase, node, pod, uid, network, ifname, since, until } = match;
  return {
    address,
    use,
    pool,
    block: block && (phase === "Active" || !phase ? block : `${block} (${phase})`),
    node,
    pod,
    uid,
    network,
    interface: match.interface && (ifname ? `${match.interface} (${ifname})` : match.interface),
    container: match.containerId,
    since,
    until: match.reboot ? `a reboot by ${until}` : until,
  };
}

function ringAsText(place: RingPlace): string {
  const rest = "node" in place ? `zone ${place.zone}, node ${place.node}` : `address ${place.index}`;
  return `${place.ring} ring ${place.prefix}: region ${place.region}, ${rest}`;
}
