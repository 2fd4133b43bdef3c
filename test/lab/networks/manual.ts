import { readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect } from "vitest";
import { eventually, type Namespace, PODWIRE, type Scope } from "../../support/index.ts";

/** A page's examples. Each block that is titled with a file's name is written to `cwd`. */
export function readManual(scope: Scope, name: string) {
  const page = readFileSync(join(import.meta.dirname, "../../../docs", name), "utf8");
  const cwd = scope.tempDir();
  for (const [, file, text] of page.matchAll(/^```\w+ title="(.+)"\n([^`]*)```/gm))
    writeFileSync(join(cwd, file), text);
  const path = `${dirname(PODWIRE)}:${process.env.PATH}`;
  return {
    page,
    cwd,
    read: (file: string) => readFileSync(join(cwd, file), "utf8"),
    /** Runs each `$` line, and compares what it prints. `rename` puts the test's own names for the page's. */
    async replay(host: Namespace, env: Record<string, string>, rename = (text: string) => text) {
      const steps = [...rename(page).matchAll(/^\$ (.*)\n((?:(?!\$ |```).*\n)*)/gm)];
      expect(steps).not.toEqual([]);
      for (const [, command, output] of steps) {
        const step = async () => {
          const { stdout } = await host.attempt(["sh", "-c", `${command} 2>&1`], { cwd, env: { ...env, PATH: path } });
          expect(stdout, command).toBe(output.trimEnd());
        };
        // A listing shows what the controller and the agents do a moment later.
        await (command.startsWith("podwire get") ? eventually(step, 30_000) : step());
      }
    },
  };
}
