// The paths that a node had before its agent started.
import { decodeJson } from "@podwire/cni";
import { ROUTE_PROTOCOL, TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import { readHostRoute } from "@podwire/shared/netlink/host-route";
import { findLink } from "@podwire/shared/netlink/link";
import { matchRoute } from "@podwire/shared/netlink/lookup";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { readIfPresent, writeIfChanged } from "@podwire/shared/system/atomic-file";
import { unless } from "@podwire/shared/system/libc";
import * as z from "zod/mini";
import type { Adjacency } from "../adjacency.ts";
import { type PathState, startingFrom } from "./decide.ts";
import { MAX_EPOCH } from "./message.ts";

/**
 * The file of saved paths. It is beside the stores, not in one: it must outlast a reboot, after which a peer's agent
 * may be down.
 */
export const PATHS_FILE = "paths.json";

const entry = z.object({ path: z.literal(["direct", "vxlan"]), epoch: z.int().check(z.gte(0), z.lte(MAX_EPOCH)) });
const fileSchema = z.object({ version: z.literal(1), peers: z.record(z.string(), entry) });

/** The saved paths, by the peer's address. */
export type Remembered = z.output<typeof fileSchema>["peers"];

/** Reads the saved paths. A file that cannot be read counts as empty. */
export function readPaths(stateDir: string): Remembered {
  const text = unless(["EACCES", "ENOTDIR", "EISDIR", "EIO"], () => readIfPresent(`${stateDir}/${PATHS_FILE}`));
  return decodeJson(fileSchema, text ?? "")?.peers ?? {};
}

export function writePaths(stateDir: string, peers: Remembered): void {
  writeIfChanged(`${stateDir}/${PATHS_FILE}`, `${JSON.stringify({ version: 1, peers })}\n`);
}

/**
 * A pair's initial state: from the route that carries its traffic now, whichever release or mode made it, or else from
 * the file.
 */
export function recallPath(netlink: Netlink, remembered: Remembered, { key, blocks, link }: Adjacency): PathState {
  const { path, epoch } = remembered[key] ?? {};
  const [block] = blocks;
  const route = block && matchRoute(netlink, block.last, readHostRoute);
  if (route?.protocol !== ROUTE_PROTOCOL || !block?.equals(route.destination)) return startingFrom(path, epoch);
  const leavesBy = (name: string): boolean => route.links[0] === findLink(netlink, name)?.index;
  return startingFrom(leavesBy(link) ? "direct" : leavesBy(TUNNEL_LINK) ? "vxlan" : path, epoch);
}
