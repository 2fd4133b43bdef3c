import { addAbortListener } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { unless } from "@podwire/shared/system/libc";
import { execa } from "execa";

const PRIVATE = ["--mount", "--net", "--pid", "--fork", "--kill-child"];
const AS_ROOT = ["--user", "--map-root-user"];
const PID_FILE = "init.pid";

/** Until /proc is mounted anew, it shows this shell's process id as the world outside knows it. */
const FURNISH = `
read -r pid _ </proc/self/stat && echo "$pid" >"$TMPDIR/${PID_FILE}" &&
mount -n -t proc proc /proc && mount -n -t tmpfs -o mode=755 tmpfs /run && ip link set lo up || exit
`;

/** The first process reaps orphans and passes on a request to stop. When it ends, the kernel ends all the others. */
const SUPERVISE = `
"$@" &
child=$!
trap 'kill "$child" 2>/dev/null' INT TERM HUP
while wait "$child"; status=$?; kill -0 "$child" 2>/dev/null; do :; done
exit "$status"
`;

/**
 * Runs a command as root of its own mount, PID and network namespaces, with its own /run and TMPDIR, so that nothing
 * it makes outlives it or touches the machine's network. It gives the command's exit code.
 */
export async function runIsolated(command: string[], signal: AbortSignal): Promise<number> {
  // /run is about to be covered.
  const scratch = mkdtempSync(join(tmpdir().startsWith("/run/") ? "/tmp" : tmpdir(), "podwire-"));
  const env = { TMPDIR: scratch };
  try {
    const unshare = ["unshare", ...(await workingFlags(env)), "sh", "-c", FURNISH + SUPERVISE, "sh", ...command];
    rmSync(join(scratch, PID_FILE));
    // Even a SIGKILL to this process then takes the rest with it.
    const child = execa("setpriv", ["--pdeathsig=KILL", ...unshare], {
      env,
      stdio: "inherit",
      reject: false,
      cleanup: false,
    });
    using _stopping = addAbortListener(signal, () => {
      const pid = initPid(scratch);
      if (pid) unless(["ESRCH"], () => process.kill(pid, "SIGTERM"));
      else child.kill("SIGKILL");
    });
    return (await child).exitCode ?? 1;
  } finally {
    rmSync(scratch, { recursive: true, force: true, maxRetries: 3 });
  }
}

/** The id, as seen from outside, of the first process in the namespaces whose TMPDIR is `scratch`. */
export function initPid(scratch: string): number | undefined {
  return Number(readIfPresent(join(scratch, PID_FILE))) || undefined;
}

async function workingFlags(env: Record<string, string>): Promise<string[]> {
  let reason = "";
  for (const flags of [PRIVATE, [...AS_ROOT, ...PRIVATE]]) {
    const trial = await execa("unshare", [...flags, "sh", "-c", FURNISH], { env, reject: false });
    if (!trial.failed) return flags;
    reason = trial.stderr;
  }
  throw new Error(
    `cannot make private namespaces (${reason}); run as root (in a container, a privileged one), or allow user ` +
      "namespaces: see the sysctls user.max_user_namespaces and kernel.apparmor_restrict_unprivileged_userns",
  );
}
