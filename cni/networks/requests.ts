// Which networks an attachment is for, and whether it may join them.
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { CniError, CODE } from "../protocol/errors.ts";
import { badRequest } from "../protocol/runtime-config.ts";
import type { Pod } from "../store/record.ts";
import { type NetworkConfig, type NetworksConfig, readNetworksConfig } from "./config.ts";

export interface NetworkRequest {
  network: string;
  /** The interface name. If absent, the first free one of net1, net2 and so on. */
  ifname?: string;
  tap?: boolean;
}

export type Admitted = NetworkRequest & { terms: NetworkConfig };

export const NETWORK_NAME = /^[a-z0-9]([-a-z0-9]{0,30}[a-z0-9])?$/;
export const INTERFACE_NAME = /^(?!\.\.?$)[\w.-]{1,15}$/;
const MAX_NETWORKS = 16;
/** How long to wait for the agent to see a Network or a pod that has just been created. */
const TIMEOUT_MS = 3000;
const POLL_MS = 50;

/** Reads `NAME[@INTERFACE][:tap]`, with commas or spaces between. */
export function parseAnnotation(text: string): NetworkRequest[] {
  const refuse = (why: string): CniError =>
    badRequest(`${ANNOTATION.networks} ${why}`, 'List networks as NAME[@INTERFACE][:tap], such as "blue, red@data0".');
  const entries = text.split(/[\s,]+/).filter(Boolean);
  if (entries.length > MAX_NETWORKS) throw refuse(`names more than ${MAX_NETWORKS} networks`);
  const requests = entries.map((entry): NetworkRequest => {
    const [, name = "", ifname, tap] = /^([^@:]*)(?:@([^:]*))?(:tap)?$/i.exec(entry) ?? [];
    const network = name.toLowerCase();
    if (NETWORK_NAME.test(network) && INTERFACE_NAME.test(ifname ?? "net1")) return { network, ifname, tap: !!tap };
    throw refuse(`cannot be read at ${JSON.stringify(entry.slice(0, 80))}`);
  });
  const names = requests.map(({ network }) => network);
  const repeated = names.find((name, index) => names.indexOf(name) < index);
  if (repeated) throw refuse(`names ${repeated} twice`);
  return requests;
}

/**
 * Waits until each request is admitted, and adds its network's config. `selectable` also joins the networks whose
 * selectors match the pod.
 */
export async function awaitAdmission(
  stateDir: string,
  requests: NetworkRequest[],
  pod: Pod | undefined,
  selectable: boolean,
): Promise<Admitted[]> {
  for (let waited = 0; ; waited += POLL_MS) {
    try {
      const config = readNetworksConfig(stateDir);
      const selected = selectable && config && pod ? selecting(config, pod) : [];
      const more = selected.filter((name) => !requests.some(({ network }) => network === name));
      return [...requests, ...more.map((network) => ({ network }))].map((request) => admit(config, request, pod));
    } catch (error) {
      if (!(error instanceof CniError && error.code === CODE.tryAgain) || waited >= TIMEOUT_MS) throw error;
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

function selecting({ networks, pods }: NetworksConfig, { namespace, name, uid }: Pod): string[] {
  const decider = networks.find(({ selects, namespaces }) => selects && namespaces?.includes(namespace));
  if (!decider) return [];
  const seen = pods.find((entry) => entry.pod === `${namespace}/${name}` && (!uid || entry.uid === uid));
  if (seen) return seen.networks;
  const message = `the agent has not seen the pod's labels, which decide whether it joins network ${decider.name}`;
  throw new CniError(CODE.tryAgain, message, "Check the podwire agent on this node.");
}

function admit(config: NetworksConfig | undefined, request: NetworkRequest, pod: Pod | undefined): Admitted {
  const { namespaces, terms, closed } = config?.networks.find(({ name }) => name === request.network) ?? {};
  if (pod && namespaces && !namespaces.includes(pod.namespace)) {
    const message = `namespace ${pod.namespace} may not join network ${request.network}`;
    throw badRequest(message, "Add it to the Network's spec.namespaces.");
  }
  if (terms) return { ...request, terms };
  const message = `network ${request.network} ${closed ?? "does not exist"}`;
  throw new CniError(CODE.tryAgain, message, "See podwire get networks, and check the podwire agent on this node.");
}
