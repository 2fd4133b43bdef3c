import { podwireImage, testImages } from "./images.ts";

/**
 * Builds what test files share, before two of them can race to. From cold, Kubernetes' build outlasts any hook's
 * timeout. Ask for the other tools at the top of a file, which has none either.
 */
export async function setup(): Promise<void> {
  await testImages();
  await podwireImage();
}
