import * as z from "zod/mini";

export const PROTOCOLS = ["TCP", "UDP", "SCTP"] as const;

/** A port's protocol, TCP by default. */
export const protocolSchema = z.pipe(
  z.pipe(
    z.nullish(z.string()),
    z.transform((text) => text?.trim().toUpperCase() || "TCP"),
  ),
  z.literal(PROTOCOLS),
);

export type Protocol = z.output<typeof protocolSchema>;

export const LAST_PORT = 65535;

export interface PortRange {
  protocol: Protocol;
  first: number;
  last: number;
}

export interface PortName {
  protocol: Protocol;
  name: string;
}

/** A port that a container declares under a name. */
export interface NamedPort extends PortName {
  port: number;
}

/** Resolves named ports against those that the destination declares. An undeclared name matches no port. */
export function resolvePorts(ports: (PortRange | PortName)[], declared: NamedPort[] = []): PortRange[] {
  return ports.flatMap((wanted) => {
    if (!("name" in wanted)) return wanted;
    return declared
      .filter(({ name, protocol }) => name === wanted.name && protocol === wanted.protocol)
      .map(({ protocol, port }) => ({ protocol, first: port, last: port }));
  });
}

/** The same ports, sorted, in ranges that neither overlap nor touch. */
export function mergePorts(ranges: PortRange[]): PortRange[] {
  const merged: PortRange[] = [];
  const sorted = ranges.toSorted((a, b) =>
    a.protocol === b.protocol ? a.first - b.first : a.protocol < b.protocol ? -1 : 1,
  );
  for (const range of sorted) {
    const open = merged.at(-1);
    if (open?.protocol === range.protocol && range.first <= open.last + 1) open.last = Math.max(open.last, range.last);
    else merged.push({ ...range });
  }
  return merged;
}
