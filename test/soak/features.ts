// The features that are off by default, for the long soak.
import { startBird } from "../lab/bgp/routers.ts";
import { policy } from "../lab/policy/objects.ts";
import type { SoakCluster } from "./cluster.ts";

export const FEATURE_FLAGS = ["--fast-path=true", "--log-flows=true"];

// The router keeps what it learns out of its kernel, since it is the API server's host too.
const BIRD = `router id 192.0.2.1;
protocol device {}
protocol bgp nodes {
  local as 64512;
  neighbor range 192.0.2.0/24 as 64513;
  graceful restart aware;
  ipv4 { import all; export none; };
  ipv6 { import all; export none; };
}`;

/** Peers with the gateway, and has every connection logged by an audit. Gives a way to name features that do no work. */
export async function startFeatures({ plane, nodes }: SoakCluster): Promise<() => Promise<string[]>> {
  const router = await startBird(plane.namespace, BIRD);
  await plane.kubectl(["annotate", "namespace", "default", "podwire.io/policy-mode=audit"]);
  const spec = { address: "gateway", asn: 64_512, localAsn: 64_513 };
  await plane.apply(
    { apiVersion: "podwire.io/v1alpha1", kind: "BGPPeer", metadata: { name: "gateway" }, spec },
    policy("default", "closed", { policyTypes: ["Ingress"] }),
  );
  return async () => {
    const routes = await router.ask("show route");
    const idle: string[] = [];
    for (const node of nodes) {
      const works = {
        "the fast path": (await node.metric("podwire_fast_path_hits_total")) > 0,
        "the flow log": node.agent().log().includes('"flow":'),
        BGP: routes.includes(`via ${node.addresses[0]} `),
      };
      for (const [name, isAtWork] of Object.entries(works)) if (!isAtWork) idle.push(`${name} is idle on ${node.name}`);
    }
    return idle;
  };
}
