import { execa } from "execa";
import * as z from "zod/mini";

const TIMEOUT_MS = 60_000;

const entry = z.optional(z.looseObject({}));
const listingSchema = z.object({ nftables: z.array(z.record(z.string(), entry)) });

/** What `nft --json` prints: each entry has one key, such as "chain" or "set". */
export type Listing = z.output<typeof listingSchema>["nftables"];

export async function runScript(script: string): Promise<void> {
  await nft(["--file", "-"], `${script}\n`);
}

/** Undefined where the object does not exist. */
export async function list(...words: string[]): Promise<Listing | undefined> {
  try {
    return listingSchema.parse(JSON.parse(await nft(["--json", ...words]))).nftables;
  } catch (error) {
    if (error instanceof Error && error.message.includes("No such file or directory")) return undefined;
    throw error;
  }
}

export async function nft(args: string[], input = ""): Promise<string> {
  const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;
  const result = await execa("nft", args, { input, env: { PATH, LC_ALL: "C" }, timeout: TIMEOUT_MS, reject: false });
  if (result.code === "ENOENT") throw new Error("nft is not installed; install nftables");
  if (result.failed)
    throw new Error(`nft: ${result.stderr.split("\n", 2).join(": ").slice(0, 400) || result.shortMessage}`);
  return result.stdout;
}
