// What the container runtime needs of podwire.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import type { Check } from "../../agent/features/check.ts";
import { conflictingConfigs, conflistProblems } from "../../agent/install/config-problems.ts";
import { CONFLIST, holds, mergeConflist, readConflist } from "../../agent/install/conflist.ts";
import { diskFaults } from "../../agent/kernel/capacity.ts";
import type { Fault } from "../../api/warning.ts";

const RESTORE = "restart the agent, which installs it again";

export const checkPlugin: Check = async ({ settings: { cniBinDir, stateDir } }) => {
  const faults: Fault[] = [];
  const path = join(cniBinDir, "podwire");
  const call = await execa(path, { env: { CNI_COMMAND: "VERSION" }, input: "", timeout: 20_000, reject: false });
  if (!existsSync(path)) {
    faults.push({ problem: `${path} is missing, so no pod can start`, remedy: RESTORE });
  } else if (!call.stdout.includes("supportedVersions")) {
    const problem = `${path} does not run: ${call.code ?? (call.stderr.slice(0, 200) || call.shortMessage || "no answer")}`;
    faults.push({ problem, remedy: `check that ${cniBinDir} is not mounted noexec; ${RESTORE}` });
  }
  return [...faults, ...diskFaults(stateDir)];
};

export const checkConfigs: Check = async ({ settings: { cniBinDir, cniConfDir, stateDir }, state }) => {
  const problems = [...conflictingConfigs(cniConfDir), ...conflistProblems(cniConfDir, cniBinDir)];
  const faults = problems.map(({ problem, remedy }) => ({ problem, remedy }));
  const path = join(cniConfDir, CONFLIST);
  const file = readConflist(cniConfDir);
  if (!file) {
    const remedy = "the agent writes it once it is ready; see what keeps it from that";
    return [...faults, { problem: `${path} is missing, so no pod can start`, remedy }];
  }
  if (file.damage) return [...faults, { problem: `${path} ${file.damage}`, remedy: RESTORE }];
  // The files above are worth naming even where the cluster cannot be read.
  const mtu = (await state().catch((error) => (faults.length > 0 ? undefined : Promise.reject(error))))?.datapath
    .localNode.podMtu;
  if (mtu === undefined || holds(file, mergeConflist(file.conflist, stateDir, mtu))) return faults;
  return [...faults, { problem: `${path} is not as the agent would write it`, remedy: RESTORE }];
};
