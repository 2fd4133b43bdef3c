import { expect, test } from "vitest";
import { eventually, testScope } from "../../support/index.ts";
import { podwireJson } from "../cli/operator.ts";
import { expectTraffic } from "./inspect.ts";
import { startNetworkLab } from "./lab.ts";

test("a frozen holder of one Network's store holds up no other Network and no other pod, and is named", async () => {
  const lab = await startNetworkLab(testScope());
  const { a, b } = lab;
  await lab.create("blue", { type: "routed", pool: { ipv4: "10.80.0.0/22" } });
  const blue = [await lab.join(a, "blue-a", "blue"), await lab.join(b, "blue-b", "blue")];
  const holder = a.namespace.start([
    "flock",
    "--no-fork",
    `${a.stateDir}/networks/v1/blue`,
    "sh",
    "-c",
    "echo held; exec sleep 110",
  ]);
  await eventually(() => expect(holder.log()).toContain("held"));
  await a.agent().stop();
  await a.startAgent();

  await lab.create("red", { type: "bridged", pool: { ipv4: "10.81.0.0/22" } });
  const red = [await lab.join(a, "red-a", "red"), await lab.join(b, "red-b", "red")];
  for (const [near, far] of [red, blue]) await expectTraffic(near, near.extra, far.extra);
  expect(await red[0].del()).toMatchObject({ exitCode: 0 });

  const failing = async () =>
    (await podwireJson(a, "status")).problems.filter(({ reason }) => reason === "NetworkFailing");
  const named = { name: "a", message: expect.stringMatching(/Network blue: its store .* stays locked/) };
  await eventually(async () => expect(await failing()).toMatchObject([named]), 30_000);
  await holder.stop();
  await eventually(async () => expect(await failing()).toEqual([]));
});
