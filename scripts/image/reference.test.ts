import { expect, test } from "vitest";
import { parseReference } from "./reference.ts";

test.each([
  ["registry.example.com/team/podwire:1.2.3", "registry.example.com/team/podwire", "1.2.3"],
  ["registry.example.com:5000/podwire:v1.0.0-rc.1", "registry.example.com:5000/podwire", "v1.0.0-rc.1"],
  ["[fd00::1]:5000/podwire:5000", "[fd00::1]:5000/podwire", "5000"],
  [" localhost/podwire:Next\r\n", "localhost/podwire", "Next"],
  ["team/podwire:1", "docker.io/team/podwire", "1"],
  ["podwire:1", "docker.io/library/podwire", "1"],
  ["index.docker.io/podwire:1", "docker.io/library/podwire", "1"],
])("%j is %s, tagged %s", (text, repository, tag) => {
  expect(parseReference(text)).toEqual({ repository, tag });
});

test.each([
  ["", "is empty"],
  ["registry.example.com/podwire", "has no tag"],
  ["registry.example.com:5000/podwire", "has no tag"],
  ["registry.example.com/podwire:", "has a tag that is not"],
  ["registry.example.com/podwire:1.0+build", "has a tag that is not"],
  [`registry.example.com/podwire:${"1".repeat(129)}`, "has a tag that is not"],
  [`registry.example.com/podwire:1@sha256:${"0".repeat(64)}`, "has a digest"],
  ["https://registry.example.com/podwire:1", "is a URL"],
  ["registry.example.com:port/podwire:1", "has a registry that is not"],
  ["registry.example.com/Team/podwire:1", "has a path that is not"],
  ["registry.example.com//podwire:1", "has a path that is not"],
  ["registry.example.com/pod\nwire:1", "has a path that is not"],
  [`registry.example.com/${"a".repeat(250)}:1`, "is over 255 characters"],
])("%j is refused: it %s", (text, cause) => {
  expect(() => parseReference(text)).toThrow(cause);
});

test("a default tag applies only where there is none", () => {
  expect(parseReference("localhost:5000/podwire", "latest").tag).toBe("latest");
  expect(parseReference("localhost:5000/podwire:1", "latest").tag).toBe("1");
});
