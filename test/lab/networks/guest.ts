import { join } from "node:path";
import { echoServer, eventually, Namespace, type Scope, start } from "../../support/index.ts";

export interface Settings {
  mac: string;
  mtu: number;
  addresses: string[];
  gateways: string[];
}

/** A machine with a stack of its own, whose frames a process copies to and from a TAP, as a hypervisor does. */
export async function startGuest(scope: Scope, tap: { path: string; name: string }, settings: Settings) {
  const guest = await Namespace.create(scope, "guest");
  const script = join(import.meta.dirname, "hold-taps.ts");
  const holder = start(scope, [process.execPath, "--no-warnings", script, tap.path, tap.name, guest.path, "eth0"]);
  await eventually(() => holder.log() !== "");
  if (holder.log() !== "holding\n") throw new Error(holder.log());
  await guest.ip(
    `link set eth0 address ${settings.mac} mtu ${settings.mtu} up`,
    ...settings.addresses.map((address) => `address add ${address} dev eth0${address.includes(":") ? " nodad" : ""}`),
    ...settings.gateways.map(
      (gateway) => `route add default via ${gateway} dev eth0${gateway.includes(":") ? "" : " onlink"}`,
    ),
  );
  await echoServer(guest);
  return Object.assign(guest, { extra: settings.addresses.map((address) => address.replace(/\/.*/, "")) });
}

/** What a program in the TAP's namespace can read from the link. */
export function settingsInAlias({ ifalias, mtu }: { ifalias: string; mtu: number }): Settings {
  const read = (key: string) => new RegExp(` ${key}=(\\S+)`).exec(ifalias)?.[1].split(",") ?? [];
  return { mac: read("mac")[0], mtu, addresses: read("ip"), gateways: read("gateway") };
}
