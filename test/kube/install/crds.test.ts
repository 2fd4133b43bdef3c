import { expect, test } from "vitest";
import { WORKING_TREE } from "../upgrade/builds.ts";
import { crdsOf, schemaFields } from "../upgrade/manifests.ts";

test("every field of every CRD has a description", () => {
  const fields = Object.entries(crdsOf(WORKING_TREE)).flatMap(([plural, { versions }]) =>
    versions.flatMap(({ schema }) => schemaFields(schema.openAPIV3Schema, plural)),
  );
  // Kubernetes describes metadata itself, and a list's description covers its items.
  const own = fields.filter(([path]) => !/^\w+\.metadata|\[\]$/.test(path));
  expect(own.map(([path]) => path)).toContain("networks.spec.routes[].via");
  expect(own.flatMap(([path, { description }]) => (description ? [] : path))).toEqual([]);
});
