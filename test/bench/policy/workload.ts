// 100 namespaces, each with 100 pods and 10 policies. Every policy selects a pod of the measured node.
import { app, policy } from "../../lab/policy/objects.ts";

export const NAMESPACES = 100;
export const PODS_EACH = 100;
export const POLICIES_EACH = 10;
export const PORT = 8000;
const TEAMS = 10;

export const namespaceName = (index: number) => `ns-${index}`;

export const namespace = (index: number) => ({
  metadata: { name: namespaceName(index), labels: { team: `team-${index % TEAMS}` } },
});

/** The policies select pods with the label `role: server`. Pods of app-0 in ns-0 may call each other on PORT. */
export function policyOf(space: number, index: number) {
  const team = { matchLabels: { team: `team-${(space + index) % TEAMS}` } };
  const office = { ipBlock: { cidr: `172.16.${space}.0/24`, except: [`172.16.${space}.${index}/32`] } };
  const ports = [{ port: PORT + index }, { protocol: "UDP", port: PORT + index }];
  return policy(namespaceName(space), `policy-${index}`, {
    podSelector: { matchLabels: { role: "server" } },
    ingress: [
      { from: [{ namespaceSelector: team, podSelector: app(`app-${index}`) }], ports },
      { from: [office], ports: [{ port: 9000 + space, endPort: 9100 + space + index }] },
    ],
    egress: [
      { to: [{ podSelector: app(`app-${index}`) }], ports: [{ port: "http" }, ...ports] },
      { to: [{ namespaceSelector: {}, podSelector: app(`shared-${space}-${index}`) }] },
    ],
  });
}

/** About the size of a Deployment's pod. */
export function podOf(space: number, name: string, nodeName: string, labels: Record<string, string>) {
  const env = Array.from({ length: 12 }, (_, index) => ({ name: `SETTING_${index}`, value: `value-of-${name}` }));
  const container = {
    name: "main",
    image: "example.invalid/app:1",
    env,
    ports: [{ name: "http", containerPort: 8080 }],
    resources: { requests: { cpu: "10m", memory: "16Mi" } },
    readinessProbe: { httpGet: { path: "/ready", port: "http" } },
  };
  return {
    metadata: {
      namespace: namespaceName(space),
      name,
      labels: { "app.kubernetes.io/instance": name, "pod-template-hash": `7d9f${space}`, ...labels },
    },
    spec: { nodeName, containers: [container] },
  };
}

export const addressesOf = (space: number, index: number) => [
  `10.245.${index}.${space + 2}`,
  `fd00:245:${index}::${space + 2}`,
];

/** The blocks of the node that has each namespace's pod of this index. Policy counts no address outside them. */
export const blocksOf = (index: number) => [`10.245.${index}.0/24`, `fd00:245:${index}::/64`];
