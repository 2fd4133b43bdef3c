import { someOf } from "../../agent/features/check.ts";
import { MAX_WATCHED_PEERS } from "../../api/report.ts";
import { type Cell, formatTable, printable, Styled } from "../output/index.ts";
import { bgpAsLines } from "./bgp.ts";
import { encryptionAsLines } from "./encryption.ts";
import { LEGEND, type RangeMap } from "./map.ts";
import type { PoolSummary, Share, Status } from "./summary.ts";

const BAR_WIDTH = 10n;
const ROW_CELLS = 64;
const MAX_LISTED = 3;

export function statusAsLines(status: Status): string[] {
  const { pools, networks, nodes, blocks, problems, unchecked } = status;
  const section = (heading: string[], rows: Cell[][]): string[] =>
    rows.length > 0 ? [...formatTable(heading, rows), ""] : [`no ${heading[0]}s`, ""];
  return [
    ...section(["pool", "state", "ranges", "blocks leased", "addresses used"], pools.flatMap(poolRows)),
    ...pools.flatMap(({ name, source }) =>
      source ? [printable(`pool ${name} took its ranges from ${source}`), ""] : [],
    ),
    ...(networks.length === 0
      ? []
      : section(
          ["network", "state", "type", "pool", "attachments"],
          networks.map(({ name, ready, type, pool, attachments }) => [name, readiness(ready), type, pool, attachments]),
        )),
    ...section(
      ["node", "state", "address", "mode", "blocks", "version"],
      nodes.map(({ name, ready, addresses, mode, blocks, version }) => [
        name,
        readiness(ready),
        addresses.join(",") || undefined,
        mode,
        blocks.length,
        version,
      ]),
    ),
    ...section(
      ["block", "pool", "node", "phase", "addresses used"],
      blocks.map(({ cidr, pool, node, phase, pod, addresses }) => [cidr, pool, node, phase, pod ?? bar(addresses)]),
    ),
    ...bgpAsLines(status.bgp ?? []),
    ...factsOf(status).map(printable),
    ...unchecked.map((what) => printable(`not checked: ${what}`)),
    "",
    ...(problems.length === 0
      ? [unchecked.length > 0 ? "no problem was found, but not everything could be checked" : "nothing is wrong"]
      : formatTable(
          ["problem", "of", "details"],
          problems.map(({ kind, name, reason, message }) => [new Styled("red", reason), `${kind}/${name}`, message]),
        )),
  ];
}

/** What is no fault, and an operator should know. */
function factsOf({ versions, rollouts, audited, nodes, encryption }: Status): string[] {
  const unenforced = nodes.filter(({ networkPolicy }) => networkPolicy === false).map(({ name }) => name);
  return [
    `versions: this command ${versions.client}, controller ${versions.controller ?? "unknown"}`,
    rollouts.map(
      ({ kind, name, updated, desired }) => `rolling out: ${kind}/${name}, ${updated} of ${desired} updated`,
    ),
    encryption ? encryptionAsLines(encryption) : [],
    audited.length > 0 ? `in audit mode, where NetworkPolicy denies nothing: ${audited.join(", ")}` : [],
    unenforced.length > 0 ? `not enforcing NetworkPolicy: ${someOf(unenforced)}` : [],
    nodes.length > MAX_WATCHED_PEERS + 1
      ? `each node probes ${MAX_WATCHED_PEERS} of its peers; podwire doctor probes others`
      : [],
  ].flat();
}

export function mapsAsLines(maps: RangeMap[]): string[] {
  if (maps.length === 0) return ["no pool has a range in force; podwire status says why"];
  const legend = Object.entries(LEGEND).map(([symbol, meaning]) => `${symbol} ${meaning}`);
  return [...maps.flatMap(mapLines), legend.join("   ")];
}

function mapLines({ pool, cidr, cellLength, cells, free }: RangeMap): string[] {
  const largest = free.reduce((best, next) => (next.length < (best?.length ?? Infinity) ? next : best), free[0]);
  const starts = Array.from({ length: Math.ceil(cells.length / ROW_CELLS) }, (_, row) => row * ROW_CELLS);
  const labels = starts.map((start) => String(cidr.subnet(cellLength, start).first));
  const width = Math.max(...labels.map(({ length }) => length));
  return [
    printable(
      `${pool} ${cidr}: each cell is a /${cellLength}; ${largest ? `largest free range ${largest}` : "nothing is free"}`,
    ),
    ...starts.map((start, row) => `${labels[row]?.padEnd(width)}  ${cells.slice(start, start + ROW_CELLS)}`),
    "",
  ];
}

const readiness = (ready: boolean): Cell => (ready ? new Styled("green", "ready") : new Styled("red", "not ready"));

function poolRows({ name, state, families }: PoolSummary): Cell[][] {
  if (families.length === 0) return [[name, state, undefined, undefined, undefined]];
  return families.map(({ cidrs, blocks, addresses }) => {
    const more = cidrs.length > MAX_LISTED ? ` and ${cidrs.length - MAX_LISTED} more` : "";
    return [name, state, cidrs.slice(0, MAX_LISTED).join(",") + more, bar(blocks), bar(addresses)];
  });
}

/** A usage bar. It rounds down, so that only what is full looks full, but any use at all shows. */
function bar({ used, total }: Share): Cell {
  const share = total === 0n ? 0n : (BAR_WIDTH * (used < total ? used : total)) / total;
  const filled = "#".repeat(Number(used > 0n && share === 0n ? 1n : share));
  const text = `[${filled.padEnd(Number(BAR_WIDTH), ".")}] ${short(used)}/${short(total)}`;
  return share >= BAR_WIDTH - 1n ? new Styled(share === BAR_WIDTH ? "red" : "yellow", text) : text;
}

function short(count: bigint): string {
  return count < 10n ** 9n ? String(count) : Number(count).toExponential(1).replace("+", "");
}
