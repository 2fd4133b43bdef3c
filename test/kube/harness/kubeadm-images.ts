// The images that kubeadm asks for, made from the programs built here.
import { createHash } from "node:crypto";
import { existsSync, globSync, mkdtempDisposableSync, readFileSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { HOST_ARCHITECTURE } from "../../../scripts/image/architectures.ts";
import { writeArchive } from "../../../scripts/image/archive.ts";
import { addFile, librariesOf, locate } from "../../../scripts/image/programs.ts";
import { tools } from "./tools.ts";

export interface KubeadmImage {
  name: string;
  archive: string;
  /** The images of kubeadm's that it is tagged as. */
  serves: string[];
}

const CONTROL_PLANE = ["etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler"];

export async function kubeadmImages(): Promise<Record<"controlPlane" | "kubeProxy", KubeadmImage>> {
  const bin = await tools("kubernetes");
  const recipe = createHash("sha256").update(readFileSync(import.meta.filename));
  const cache = `${bin}-kubeadm-${recipe.digest("hex").slice(0, 12)}`;

  async function image(title: string, serves: string[], stage: (root: string) => Promise<void>) {
    const name = `localhost/${title}:test`;
    const archive = join(cache, `${title}.tar`);
    if (!existsSync(archive)) {
      using root = mkdtempDisposableSync(join(tmpdir(), "podwire-image-"));
      await stage(root.path);
      const config = { Env: ["PATH=/usr/sbin:/bin"] };
      await writeArchive(name, [{ architecture: HOST_ARCHITECTURE, root: root.path, config }], archive);
    }
    return { name, serves, archive };
  }
  const [controlPlane, kubeProxy] = await Promise.all([
    image("control-plane", CONTROL_PLANE, async (root) => {
      for (const name of CONTROL_PLANE) addFile(join(bin, name === "etcd" ? "server" : name), join(root, "bin", name));
    }),
    image("kube-proxy", ["kube-proxy"], async (root) => {
      addFile(join(bin, "kube-proxy"), join(root, "usr/local/bin/kube-proxy"));
      await addIptables(root);
    }),
  ]);
  return { controlPlane, kubeProxy };
}

/** iptables-nft under all its names, and the extensions that it loads as rules need them. */
async function addIptables(root: string): Promise<void> {
  const multi = locate("xtables-nft-multi");
  addFile(multi, join(root, "usr/sbin/xtables-nft-multi"));
  for (const family of ["iptables", "ip6tables"]) {
    for (const verb of ["", "-save", "-restore"])
      symlinkSync("xtables-nft-multi", join(root, "usr/sbin", family + verb));
  }
  const extensions = globSync("/usr/lib/*/xtables/*.so");
  const libraries = await Promise.all([multi, ...extensions].map(librariesOf));
  for (const path of new Set([...extensions, ...libraries.flat(), "/etc/protocols"])) addFile(path, join(root, path));
}
