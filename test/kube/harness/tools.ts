import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { CACHE } from "../../../scripts/setup/cache.ts";

export { CACHE };

const MODULE = join(import.meta.dirname, "../tools");
/** The programs that cannot share Kubernetes' versions of their dependencies. */
const OWN_MODULES: Record<string, string | undefined> = {
  ocicni: join(import.meta.dirname, "../runtimes/ocicni"),
  conformance: join(import.meta.dirname, "../policy/conformance"),
  flanneld: join(import.meta.dirname, "../migrate/flanneld"),
};

const VERSION = "k8s.io/component-base/version";
const STAMP = `-s -w -X ${VERSION}.gitVersion=v1.37.2 -X ${VERSION}.gitMajor=1 -X ${VERSION}.gitMinor=37`;

const install = (module: string, version: string, packages: string[]) => () => [
  "install",
  "-ldflags=-s -w",
  ...packages.map((name) => `${module}/${name}@${version}`),
];

/** The arguments to `go` that put each set of programs in a folder. */
const RECIPES = {
  /** etcd (named `server`), kube-apiserver, -controller-manager, -scheduler, -proxy, kubelet, kubeadm, kubectl, agnhost. */
  kubernetes: (out: string) => ["build", "-ldflags", STAMP, "-o", `${out}/`, "tool"],
  e2e: (out: string) => ["test", "-c", "-vet=off", "-ldflags", STAMP, "-o", `${out}/`, "k8s.io/kubernetes/test/e2e"],
  /** Upstream's suite for ClusterNetworkPolicy, named `conformance.test`. */
  conformance: (out: string) => ["test", "-c", "-vet=off", "-buildvcs=false", "-ldflags=-s -w", "-o", `${out}/`, "."],
  plugins: install("github.com/containernetworking/plugins/plugins", "v1.10.0", [
    "main/bridge",
    "main/loopback",
    "main/macvlan",
    "main/ptp",
    "ipam/host-local",
    "meta/bandwidth",
    "meta/portmap",
    "meta/tuning",
  ]),
  cnitool: install("github.com/containernetworking/cni", "v1.3.0", ["cnitool"]),
  ocicni: (out: string) => ["build", "-buildvcs=false", "-ldflags=-s -w", "-o", `${out}/`, "."],
  /** flanneld, named `flannel`. */
  flanneld: (out: string) => ["build", "-buildvcs=false", "-ldflags=-s -w", "-o", `${out}/`, "tool"],
  helm: install("helm.sh/helm/v4/cmd", "v4.3.2", ["helm"]),
  actionlint: install("github.com/rhysd/actionlint/cmd", "v1.7.12", ["actionlint"]),
  containerd: install("github.com/containerd/containerd/v2/cmd", "v2.4.2", [
    "containerd",
    "containerd-shim-runc-v2",
    "ctr",
  ]),
};

export type Toolset = keyof typeof RECIPES;
export const TOOLSETS = Object.keys(RECIPES) as Toolset[];

// The folder appears only once it is whole, and whoever waited for the lock finds it there.
const BUILD_ONCE = '[ -d "$OUT" ] || { rm -rf "$GOBIN" && mkdir "$GOBIN" && go "$@" && mv "$GOBIN" "$OUT"; }';

/** The folder that holds a set of programs, built from Go modules on first use and cached outside the checkout. */
export async function tools(name: Toolset): Promise<string> {
  const key = createHash("sha256").update(RECIPES[name]("").join(" "));
  if (name === "kubernetes" || name === "e2e") key.update(readFileSync(join(MODULE, "go.sum")));
  const own = OWN_MODULES[name];
  if (own) for (const file of readdirSync(own)) key.update(readFileSync(join(own, file)));
  const out = join(CACHE, `${name}-${key.digest("hex").slice(0, 12)}`);
  if (existsSync(out)) return out;

  console.error(`Building ${name} into ${out}. This happens once, and can take minutes.`);
  mkdirSync(CACHE, { recursive: true });
  const partial = `${out}.partial`;
  // For speed alone: the programs are stripped anyway, and the compiler spends much of its time collecting garbage.
  const args = RECIPES[name](partial).toSpliced(1, 0, "-gcflags=all=-dwarf=false");
  const build = await execa("flock", [`${out}.lock`, "sh", "-c", BUILD_ONCE, "sh", ...args], {
    cwd: own ?? MODULE,
    env: { CGO_ENABLED: name === "flanneld" ? "1" : "0", GOGC: "300", GOBIN: partial, OUT: out },
    reject: false,
  });
  if (build.failed) {
    const cause = build.stderr.replaceAll(/^go: downloading .*\n/gm, "");
    throw new Error(`Cannot build ${name}, which needs Go 1.26 or later on PATH:\n${cause}`);
  }
  return out;
}
