import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { CREATE_NEW, CREATE_OR_REPLACE } from "@podwire/shared/netlink/message";
import { addRoute, deleteRoute, listRoutes, MAIN_TABLE, type Route, routeKey } from "@podwire/shared/netlink/route";
import { type Host, listedKind, sameValue } from "./kind.ts";

export const routes = listedKind<Route>({
  name: "route",
  wanted: ({ routes = [] }, { links }) =>
    routes.flatMap((route) => {
      if (!route.device) return route;
      const link = links.get(route.device)?.index;
      // Named one by one, since a spread makes an object several times as large.
      const { destination, protocol, table, metric, gateway, onlink, source } = route;
      return link ? { destination, protocol, table, metric, link, gateway, onlink, source } : [];
    }),
  list: ({ netlink, scope }, isAmiss) =>
    listRoutes(netlink, ROUTE_PROTOCOL, (route) => scope.ownsRoutingTable(route.table) && isAmiss(route)),
  key: routeKey,
  describe: ({ destination, table = MAIN_TABLE }) =>
    `route ${destination}${table === MAIN_TABLE ? "" : ` in table ${table}`}`,
  ownerOf: ({ table }) => table,
  matches: (actual, wanted) =>
    actual.link === wanted.link &&
    Boolean(actual.blackhole) === Boolean(wanted.blackhole) &&
    sameValue(actual.gateway, wanted.gateway) &&
    sameValue(actual.source, wanted.source),
  // Only a route of podwire's own is replaced. Another owner's makes this fail, and is reported.
  put: (wanted, actual) => [addRoute(wanted, actual ? CREATE_OR_REPLACE : CREATE_NEW)],
  remove: (actual, host) => (isThePlugins(actual, host) ? undefined : deleteRoute(actual)),
});

/**
 * Whether the plugin made this route to a pod. A pod may be newer than the listing of links, so a link that is not in
 * it counts as a pod's.
 */
function isThePlugins({ destination, gateway, link }: Route, host: Host): boolean {
  if (!destination.isSingle || gateway || link === undefined) return false;
  return host.isPodLink(link) || !host.links.values().some(({ index }) => index === link);
}
