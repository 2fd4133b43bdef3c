import { symlinkSync, writeFileSync } from "node:fs";
import { type Namespace, PODWIRE } from "../../support/index.ts";
import { tools } from "../harness/tools.ts";

const [CNITOOL, REFERENCE] = [await tools("cnitool"), await tools("plugins")];

/** cnitool on `host`, with one network, podwire under both its names, and the reference plugins. */
export function cnitoolOn(host: Namespace, conflist: { name: string }) {
  const [dir, cache] = [host.scope.tempDir(), host.scope.tempDir()];
  for (const name of ["podwire", "podwire-ipam"]) symlinkSync(PODWIRE, `${dir}/${name}`);
  writeFileSync(`${dir}/network.conflist`, JSON.stringify(conflist));
  // It keeps results in /var/lib/cni, whatever it is told.
  const confined = ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /var/lib && exec "$@"', cache];
  return async (verb: string, pod: Namespace, capabilities?: object) => {
    const env = { NETCONFPATH: dir, CNI_PATH: `${dir}:${REFERENCE}`, CAP_ARGS: JSON.stringify(capabilities) };
    const output = await host.run([...confined, `${CNITOOL}/cnitool`, verb, conflist.name, pod.path], { env });
    return output ? JSON.parse(output) : undefined;
  };
}
