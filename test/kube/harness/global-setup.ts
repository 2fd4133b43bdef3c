import { tools } from "./tools.ts";

/** From cold this outlasts any hook's timeout. Ask for the other tools at the top of a file, which has none either. */
export async function setup(): Promise<void> {
  await tools("kubernetes");
}
