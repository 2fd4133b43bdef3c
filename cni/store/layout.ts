import { digest } from "@podwire/shared/contracts/digest";
import { bootId } from "@podwire/shared/system/boot";
import type { Network } from "../protocol/config.ts";

const FORMAT = "v1";
const MAX_NAME = 48;

/** The directory that holds every network's store. */
export const storesDirectory = (stateDir: string): string => `${stateDir}/${FORMAT}`;

/** A state directory within the state directory, for the Networks. It exists only while one does. */
export const networksDirectory = (stateDir: string): string => `${stateDir}/networks`;

/** A network's name may be of any length; a file's name and a link's alias may not. */
export function shortName(name: string): string {
  return name.length <= MAX_NAME ? name : `${name.slice(0, 32)}+${digest(name).toString(32)}`;
}

/**
 * `root` is locked, and `current` holds the state of this boot. No pod survives a reboot, so the state of any other
 * boot is void, and nothing needs to reach the disk before a call returns.
 */
export function directoriesOf({ stateDir, name }: Network): { root: string; current: string } {
  const root = `${storesDirectory(stateDir)}/${shortName(name)}`;
  return { root, current: `${root}/${bootId()}` };
}
