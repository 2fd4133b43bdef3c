// Installs the Debian packages that it is given, if it may. Its caller then checks for what it needed.
import { spawnSync } from "node:child_process";

const packages = process.argv.slice(2);
const works = (program, ...args) => spawnSync(program, args).status === 0;
const isRoot = process.getuid() === 0;

if (works("apt-get", "--version") && (isRoot || works("sudo", "-n", "true"))) {
  console.error(`Installing ${packages.join(", ")} with apt-get.`);
  const [program, ...prefix] = [
    ...(isRoot ? [] : ["sudo", "-n"]),
    "env",
    "DEBIAN_FRONTEND=noninteractive",
    "apt-get",
    "-qq",
  ];
  for (const args of [["update"], ["install", "-y", "--no-install-recommends", ...packages]]) {
    const options = { stdio: ["ignore", "pipe", "pipe"], encoding: "utf8", maxBuffer: 2 ** 26 };
    const { status, stdout, stderr } = spawnSync(
      program,
      [...prefix, "-o", "DPkg::Lock::Timeout=300", ...args],
      options,
    );
    if (status !== 0) console.error(`${stdout}${stderr}`);
  }
}
