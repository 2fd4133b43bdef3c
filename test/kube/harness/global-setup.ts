import type { TestProject } from "vitest/node";
import { podwireImage, testImages } from "./images.ts";
import { release } from "./release.ts";

/**
 * Builds what test files share, before two of them can race to. From cold, Kubernetes' build outlasts any hook's
 * timeout. Ask for the other tools at the top of a file, which has none either.
 */
export async function setup(project?: TestProject): Promise<void> {
  await podwireImage();
  // A file that runs alone may not need the release, and builds it if it does.
  if (project?.vitest.state.getPaths().length !== 1) await release();
  await testImages();
}
