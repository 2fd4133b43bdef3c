import { MODES } from "../api/peer.ts";
import * as values from "../api/values.ts";
import { storeSpec } from "./store.ts";

/** A client is a command that only talks to the store. */
export type Role = "controller" | "agent" | "cleanup" | "client";

export interface Setting {
  /** The commands that take it. */
  roles: readonly Role[];
  /** What stands for its value in the help. */
  value: string;
  help: string;
  parse(text: string): unknown;
  /** Whether a config file may give it as a YAML list. */
  list?: true;
  /** As a user would write it, for all roles or for each. */
  default?: string | Partial<Record<Role, string>>;
  required?: true;
}

const DAEMONS = ["controller", "agent"] as const;
const STORE_USERS = ["controller", "agent", "client"] as const;
const CONTROLLER = ["controller"] as const;
const AGENT = ["agent"] as const;
const ON_NODE = ["agent", "cleanup"] as const;

/** Every setting. An entry makes its flag, its variable, its config key and its field in the roles' types. */
export const SETTINGS = {
  store: {
    roles: STORE_USERS,
    value: "store",
    help: "where cluster state lives: kubernetes, dir:PATH or etcd:URL[,URL]",
    parse: storeSpec,
    default: "kubernetes",
  },
  apiServer: {
    roles: STORE_USERS,
    value: "url",
    help: "the API server's own address, where its Service cannot be reached",
    parse: values.httpsUrl,
  },
  etcdCa: { roles: STORE_USERS, value: "file", help: "the CA of etcd's certificates", parse: values.directory },
  etcdCert: { roles: STORE_USERS, value: "file", help: "a client certificate for etcd", parse: values.directory },
  etcdKey: { roles: STORE_USERS, value: "file", help: "that certificate's key", parse: values.directory },
  logLevel: {
    roles: DAEMONS,
    value: "level",
    help: "debug, info, warn or error",
    parse: values.oneOf("debug", "info", "warn", "error"),
    default: "info",
  },
  listen: {
    roles: DAEMONS,
    value: "host:port",
    help: "where to serve health checks and metrics",
    parse: values.hostAndPort,
    default: { agent: "127.0.0.1:9277" },
  },
  clusterCidr: {
    roles: CONTROLLER,
    value: "cidrs",
    help: "the default pool: at most one range of each family (default: the cluster's own, or 10.244.0.0/16)",
    parse: values.podRanges,
    list: true,
  },
  blockSize: {
    roles: CONTROLLER,
    value: "lengths",
    help: "a block's prefix length, in the order of the ranges (default: 24 for IPv4, 64 for IPv6)",
    parse: values.prefixLengths,
    list: true,
    default: "",
  },
  quarantine: {
    roles: CONTROLLER,
    value: "duration",
    help: "how long a departed node's blocks are quarantined before another node may lease them",
    parse: values.duration,
    default: "10m",
  },
  nodeName: {
    roles: AGENT,
    value: "name",
    help: "this node's name in the cluster",
    parse: values.nodeName,
    required: true,
  },
  nodeIp: {
    roles: AGENT,
    value: "addresses",
    help: "where peers reach this node: at most one of each family (default: its InternalIPs)",
    parse: values.nodeAddresses,
    list: true,
    default: "",
  },
  mode: {
    roles: AGENT,
    value: "mode",
    help: "how to reach peers: direct, vxlan, or auto to choose for each",
    parse: values.oneOf(...MODES),
    default: "auto",
  },
  mtu: { roles: AGENT, value: "bytes", help: "the pods' MTU (default: detected)", parse: values.mtu },
  noMasquerade: {
    roles: AGENT,
    value: "cidrs",
    help: "destinations outside the cluster that see pods' own addresses",
    parse: values.prefixes,
    list: true,
    default: "",
  },
  vxlanPort: {
    roles: AGENT,
    value: "port",
    help: "the tunnel's UDP port, the same on every node",
    parse: values.integer(1, 65535),
    default: "4789",
  },
  vxlanChecksumOffload: {
    roles: AGENT,
    value: "true|false",
    help: "whether the tunnel leaves checksums to the network card",
    parse: values.boolean,
    default: "true",
  },
  fastPath: {
    roles: AGENT,
    value: "true|false",
    help: "whether an eBPF flow cache forwards established connections",
    parse: values.boolean,
    default: "false",
  },
  encryption: {
    roles: AGENT,
    value: "none|wireguard",
    help: "whether to encrypt pods' traffic between nodes",
    parse: values.oneOf("none", "wireguard"),
    default: "none",
  },
  wireguardPort: {
    roles: AGENT,
    value: "port",
    help: "the UDP port at which this node takes encrypted packets",
    parse: values.integer(1, 65535),
    default: "28792",
  },
  keyRotation: {
    roles: AGENT,
    value: "duration",
    help: "after how long a WireGuard key is replaced, or 0 for never",
    parse: values.duration,
    default: "7d",
  },
  networkPolicy: {
    roles: AGENT,
    value: "true|false",
    help: "whether to enforce NetworkPolicy",
    parse: values.boolean,
    default: "true",
  },
  logFlows: {
    roles: AGENT,
    value: "true|false",
    help: "whether to write the flows that podwire flows shows to the log too",
    parse: values.boolean,
    default: "false",
  },
  cooldown: {
    roles: AGENT,
    value: "duration",
    help: "how long a freed address stays unused before another pod gets it",
    parse: values.duration,
    default: "60s",
  },
  blockGrace: {
    roles: AGENT,
    value: "duration",
    help: "how long a spare block stays empty before it is given back",
    parse: values.duration,
    default: "5m",
  },
  cniBinDir: {
    roles: ON_NODE,
    value: "dir",
    help: "where the runtime looks for plugins",
    parse: values.directory,
    default: "/opt/cni/bin",
  },
  cniConfDir: {
    roles: ON_NODE,
    value: "dir",
    help: "where the runtime looks for network configs",
    parse: values.directory,
    default: "/etc/cni/net.d",
  },
  cniStateDir: {
    roles: AGENT,
    value: "dir",
    help: "where the runtime and flannel's plugins keep their records, for a takeover",
    parse: values.directory,
    default: "/var/lib/cni",
  },
  stateDir: {
    roles: ON_NODE,
    value: "dir",
    help: "where this node's allocations are kept",
    parse: values.directory,
    default: "/var/lib/podwire",
  },
  sysctlDir: {
    roles: ON_NODE,
    value: "dir",
    help: "a writable mount of /proc/sys/net",
    parse: values.directory,
    default: "/proc/sys/net",
  },
} as const satisfies Record<string, Setting>;

export function settingsOf(role: Role): [key: string, setting: Setting][] {
  return Object.entries<Setting>(SETTINGS).filter(([, { roles }]) => roles.includes(role));
}

export function defaultOf(setting: Setting, role: Role): string | undefined {
  return typeof setting.default === "object" ? setting.default[role] : setting.default;
}

export function flagOf(key: string): string {
  return `--${key.replace(/[A-Z]/g, "-$&").toLowerCase()}`;
}

export function variableOf(key: string): string {
  return `PODWIRE_${key.replace(/[A-Z]/g, "_$&").toUpperCase()}`;
}
