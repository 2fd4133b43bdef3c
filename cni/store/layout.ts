import { digest } from "@podwire/shared/contracts/digest";
import { bootId } from "@podwire/shared/system/boot";

/** Where a network keeps its state. It is all that DEL reads, since DEL also follows an ADD that had a bad config. */
export interface StoreId {
  name: string;
  stateDir: string;
}

const FORMAT = "v1";
const MAX_NAME = 48;

/** The directory that holds every network's store. */
export const storesDirectory = (stateDir: string): string => `${stateDir}/${FORMAT}`;

/** A state directory within the state directory, for the Networks. It exists only while one does. */
export const networksDirectory = (stateDir: string): string => `${stateDir}/networks`;

/** Shortens a network's name, which may be of any length, to fit a file name or a link alias. */
export function shortName(name: string): string {
  return name.length <= MAX_NAME ? name : `${name.slice(0, 32)}+${digest(name).toString(32)}`;
}

/**
 * A store's directories: `root` is locked, and `current` holds the state of this boot. No pod survives a reboot, so the
 * state of any other boot is void, and no write needs an fsync.
 */
export function directoriesOf({ stateDir, name }: StoreId): { root: string; current: string } {
  const root = `${storesDirectory(stateDir)}/${shortName(name)}`;
  return { root, current: `${root}/${bootId()}` };
}
