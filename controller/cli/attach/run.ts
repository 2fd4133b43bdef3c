import { statfsSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import {
  awaitAdmission,
  CniError,
  INTERFACE_NAME,
  join,
  keyOf,
  NETWORK_NAME,
  type Owner,
  openNetworkStore,
  openPodNamespace,
  readNetworksConfig,
  release,
  storedNetworks,
} from "@podwire/cni/networks";
import { Netlink } from "@podwire/shared/netlink/socket";
import { unless } from "@podwire/shared/system/libc";
import { duration, integer, quoted } from "../../api/values.ts";
import { cleanupSettings } from "../../config/index.ts";
import { blaming, UsageError } from "../../config/usage-error.ts";
import { formatFields, printable, printLines, report } from "../output/index.ts";
import type { AttachOptions, Target } from "./command.ts";

const POLL_MS = 100;
const NSFS_MAGIC = 0x6e736673;
const MAX_PID = 2 ** 22;

export async function attach(typed: string, options: AttachOptions): Promise<void> {
  const { network, path, stateDir } = understand(typed, options);
  const { ifname, tap } = options;
  if (ifname !== undefined && !INTERFACE_NAME.test(ifname)) {
    throw new UsageError(`--ifname: ${quoted(ifname)} is not 1 to 15 letters, digits, "-", "_" and "."`);
  }
  const timeoutMs = options.timeout === undefined ? Infinity : flag("--timeout", duration, options.timeout);
  const admit = () => awaitAdmission(stateDir, [{ network, ifname, tap }], undefined, false);
  try {
    // Before the wait as well as after, so that a mistyped network fails at once.
    await admit();
    // A process that does not exist will not come to: its id would be another's.
    const owner = await awaitOwner(path, options.pid ? 0 : timeoutMs);
    const [host, namespace] = [new Netlink(), openPodNamespace(path)];
    if (!openNetworkStore(stateDir, network, host).liveness.isDead(keyOf(network, owner), () => undefined)) {
      throw new Error(`${path} is already attached to network ${network}; detach it first`);
    }
    for (const request of await admit()) {
      const { interfaces, ips } = await join({ stateDir, host, namespace, owner }, request);
      const { name, mac, mtu } = interfaces[1] ?? {};
      const addresses = ips.map(({ address, length }) => `${address}/${length}`);
      const gateways = ips.flatMap(({ gateway }) => gateway ?? []);
      const made = { network, interface: name, mac, mtu, addresses, gateways };
      await report(options, made, () =>
        formatFields({ ...made, gateways: gateways.length > 0 ? gateways : undefined }),
      );
    }
  } catch (cause) {
    if (!(cause instanceof CniError)) throw cause;
    throw new Error(`${cause.message.replace(/^CNI_NETNS /, "")}. ${cause.details}`, { cause });
  }
}

/** Runs `podwire detach`. A namespace that is gone has taken its attachments with it, so that is no failure. */
export async function detach(typed: string, options: Target): Promise<void> {
  const { network, path, stateDir } = understand(typed, options);
  const owner = ownerOf(path);
  const isStored = storedNetworks(stateDir).includes(network);
  if (!isStored && !readNetworksConfig(stateDir)?.networks.some(({ name }) => name === network))
    throw new Error(`this node knows no network ${network}; see podwire get networks`);
  const found =
    isStored &&
    owner &&
    (await release(openNetworkStore(stateDir, network, new Netlink()), keyOf(network, owner), path));
  await printLines([printable(`${path} ${found ? "is detached from" : "was not attached to"} network ${network}`)]);
}

function understand(typed: string, { netns, pid, stateDir, config }: Target) {
  const network = typed.trim().toLowerCase();
  if (!NETWORK_NAME.test(network)) throw new UsageError(`${quoted(typed)} is not a Network's name`);
  if (!netns && !pid) throw new UsageError("say which namespace, with --netns or --pid");
  const path = netns
    ? resolve(netns.includes("/") ? "" : "/run/netns", netns)
    : `/proc/${flag("--pid", integer(1, MAX_PID), pid ?? "")}/ns/net`;
  return { network, path, stateDir: cleanupSettings({ flags: { stateDir, config }, env: process.env }).stateDir };
}

function flag<T>(name: string, parse: (text: string) => T, text: string): T {
  return blaming(name, () => parse(text.trim()));
}

/**
 * The owner of a namespace's attachments. A namespace goes by its inode, so that any of its names finds the same
 * attachment. No config's name has a colon.
 */
function ownerOf(path: string): Owner | undefined {
  // `ip netns add` makes an empty file a moment before it mounts the namespace on it.
  const inode = unless(["ENOENT", "ESRCH"], () =>
    statfsSync(path).type === NSFS_MAGIC ? statSync(path).ino : undefined,
  );
  return inode === undefined ? undefined : { config: ":attach", containerId: `netns-${inode}`, ifname: "" };
}

async function awaitOwner(path: string, timeoutMs: number): Promise<Owner> {
  for (let waited = 0; ; waited += POLL_MS) {
    const owner = ownerOf(path);
    if (owner) return owner;
    if (waited >= timeoutMs) throw new Error(`there is no network namespace at ${path}`);
    if (waited === 0) process.stderr.write(`${printable(`waiting for a network namespace at ${path}`)}\n`);
    await pause(POLL_MS);
  }
}
