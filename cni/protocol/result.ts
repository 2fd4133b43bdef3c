import type { Address, Mac, Prefix } from "@podwire/shared/ip";
import * as z from "zod/mini";
import { field, type Input, validate } from "./input.ts";
import { isAtLeast } from "./versions.ts";

/** What a plugin did. `link` indexes `interfaces`. */
export interface Outcome {
  interfaces: { name: string; mac?: Mac; mtu: number; sandbox?: string }[];
  ips: { address: Address; length: number; gateway?: Address; link?: number }[];
  routes: { dst: Prefix; gw?: Address }[];
}

/** The result of the plugins before this one. What podwire does not know in it is passed on as it came. */
export interface PreviousResult {
  interfaces?: unknown[];
  ips?: { address: string }[];
  routes?: unknown[];
  dns?: unknown;
}

export function readPreviousResult(input: Input): PreviousResult | undefined {
  const value = field(input, "prevResult");
  if (value === undefined) return undefined;
  const list = <T>(item: z.ZodMiniType<T>): z.ZodMiniType<T[] | undefined> =>
    z.pipe(
      z.nullish(z.array(item)),
      z.transform((items) => items ?? undefined),
    );
  const entries = z.optional(list(z.looseObject({})));
  const ips = z.optional(list(z.looseObject({ address: z.string() })));
  return validate(z.looseObject({ interfaces: entries, ips, routes: entries }), value, "prevResult");
}

export function readDns(input: Input): object | undefined {
  const value = field(input, "dns");
  return value === undefined ? undefined : validate(z.looseObject({}), value, "dns");
}

/** The result in the shape of `cniVersion`. */
export function formatResult(
  cniVersion: string,
  outcome: Outcome,
  previous: PreviousResult = {},
  dns?: object,
): object {
  const before = previous.interfaces ?? [];
  const interfaces = outcome.interfaces.map(({ mtu, ...rest }) =>
    isAtLeast(cniVersion, "1.1.0") ? { ...rest, mtu } : rest,
  );
  const ips = outcome.ips.map(({ address, length, gateway, link }) => ({
    version: isAtLeast(cniVersion, "1.0.0") ? undefined : String(address.family),
    address: `${address}/${length}`,
    gateway,
    interface: link === undefined ? undefined : before.length + link,
  }));
  return {
    ...previous,
    cniVersion,
    interfaces: before.length + interfaces.length > 0 ? [...before, ...interfaces] : undefined,
    ips: [...(previous.ips ?? []), ...ips],
    routes: [...(previous.routes ?? []), ...outcome.routes],
    dns: dns ?? previous.dns ?? {},
  };
}
