// Encrypts pods' traffic between nodes with the kernel's WireGuard. docs/encryption.md says what is protected.
//
//   runner.ts     the node's part, as phase.ts, rotation.ts and local.ts decide it
//   keys.ts       its keys and their file; keyring.ts holds them in a running agent
//   guards.ts     what drops pods' packets in clear
//   watch.ts      problems and metrics, from device.ts and handshakes.ts
//
// Between nodes it uses transport/wireguard.ts.

import { join } from "node:path";
import { requiresEncryption } from "../../../api/encryption.ts";
import { checkReported } from "../check.ts";
import type { Feature } from "../index.ts";
import { provenKeys, whyNoWireguard } from "./device.ts";
import { blackholesOf, encryptionRules, guardedRanges } from "./guards.ts";
import { KEYS_FILE, readKeys } from "./keys.ts";
import { announcedOf, isSetToEncrypt, localEncryptionOf } from "./local.ts";
import { EncryptionRunner } from "./runner.ts";

export const encryption: Feature = {
  kernel: ({ datapath }) =>
    datapath.localNode.encryption?.isRequired ? [{ routes: blackholesOf(guardedRanges(datapath)) }] : [],

  nftables: encryptionRules,

  start: (context) => new EncryptionRunner(context),

  recall({ settings, node, pools, blockIndex }) {
    const { encryption: reported, takeover } = node.report ?? {};
    const announced = announcedOf(blockIndex, node.name);
    if (!reported && !announced) return {};
    const local = localEncryptionOf({
      isSet: isSetToEncrypt(settings, takeover),
      phase: reported?.phase,
      announced,
      clusterRequires: requiresEncryption(pools),
      keys: readKeys(settings.stateDir, node.name),
      fault: whyNoWireguard(settings.wireguardPort),
      port: settings.wireguardPort,
      proven: provenKeys(),
    });
    return { encryption: local };
  },

  // Read from the node's report, since only the agent sees how long a handshake has been tried.
  checks: { encryption: checkReported(["CannotEncrypt", "KeyNotPublished", "NoHandshake"]) },

  paths: (stateDir) => [join(stateDir, KEYS_FILE)],
};
