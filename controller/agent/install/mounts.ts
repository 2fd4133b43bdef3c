import { statSync } from "node:fs";

/**
 * The first of the directories that has been deleted. In a pod, a directory that was deleted on the host stays mounted,
 * empty and unwritable, and only a new container sees the one that replaces it.
 */
export function deletedMount(directories: string[]): string | undefined {
  return directories.find((directory) => statSync(directory, { throwIfNoEntry: false })?.nlink === 0);
}
