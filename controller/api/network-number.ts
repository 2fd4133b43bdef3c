// The pools and blocks of Networks are kept apart from those of the default network, by the pool's name alone.

const STEM = "podwire-network-";

export const poolName = (number: number): string => `${STEM}${number}`;

export function numberOfPool(name: string | undefined): number | undefined {
  return name?.startsWith(STEM) && /^112\d{3}$/.test(name.slice(STEM.length))
    ? Number(name.slice(STEM.length))
    : undefined;
}

/** Whether a pool, or a block, is a Network's. */
export function isOfNetwork(object: { name: string } | { pool?: string }): boolean {
  return numberOfPool("name" in object ? object.name : object.pool) !== undefined;
}

/** Wraps an informer's `read` so that it drops the pools and blocks of Networks. */
export function ofDefaultNetwork<From, T extends { name: string } | { pool?: string }>(read: (object: From) => T) {
  return (object: From): T | undefined => [read(object)].find((value) => !isOfNetwork(value));
}
