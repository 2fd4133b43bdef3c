import { globSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse } from "yaml";
import project from "../../../package.json" with { type: "json" };
import { attempt, testScope } from "../../support/index.ts";
import { CHECKOUT } from "../harness/images.ts";
import { tools } from "../harness/index.ts";

const actionlint = join(await tools("actionlint"), "actionlint");
const WORKFLOW = readFileSync(join(CHECKOUT, ".github/workflows/ci.yaml"), "utf8");

test("actionlint passes every workflow, and would notice a misspelt output", async () => {
  const workflows = globSync(join(CHECKOUT, ".github/workflows/*"));
  expect(await attempt([actionlint, ...workflows])).toMatchObject({ exitCode: 0, stdout: "" });
  const broken = await attempt([actionlint, "-"], {
    input: WORKFLOW.replace("build.outputs.image", "build.outputs.x"),
  });
  expect(broken.stdout).toContain('property "x" is not defined');
});

test("the image is named after the repository, and only the version's own tag is released", async () => {
  const { run: script } = parse(WORKFLOW).jobs.build.steps.find((step) => step.id === "name");
  const output = join(testScope().tempDir(), "output");
  const env = { GITHUB_REPOSITORY: "Some-Owner/Podwire", GITHUB_OUTPUT: output };
  const nameFor = (tag: string) =>
    attempt(["bash", "-eo", "pipefail", "-c", script], { cwd: CHECKOUT, env: { ...env, GITHUB_REF_NAME: tag } });

  expect(await nameFor("v0.0.0")).toMatchObject({ exitCode: 1, stdout: expect.stringContaining(project.version) });
  expect(await nameFor(`v${project.version}`)).toMatchObject({ exitCode: 0 });
  expect(readFileSync(output, "utf8")).toBe(`image=ghcr.io/some-owner/podwire:${project.version}\n`);
});
