import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { attempt, Namespace, PODWIRE, testScope } from "../../support/index.ts";

const ip = (words, input?) => attempt([PODWIRE, "ip", ...words.split(" ")], { input });
const json = async (words, input?) => JSON.parse((await ip(`${words} -o json`, input)).stdout);
const refused = (text) => ({ exitCode: 2, stdout: "", stderr: expect.stringContaining(text) });

function fileWith(content) {
  const path = join(testScope().tempDir(), "list.txt");
  writeFileSync(path, content);
  return path;
}

describe("lists", () => {
  const text = "# Büro\r\n\r\nFD00::/64\r\n  10.0.1.0/24 # lab\r\n10.0.0.0/24\r\n";
  const utf16 = (content) => Buffer.from(content, "utf16le");

  test.each([
    ["UTF-8 with a mark", Buffer.from(`\ufeff${text}`)],
    ["Latin-1", Buffer.from(text, "latin1")],
    ["UTF-16LE with a mark", utf16(`\ufeff${text}`)],
    ["UTF-16BE with a mark", utf16(`\ufeff${text}`).swap16()],
    ["UTF-16LE without one", utf16(text)],
  ])("%s reads as a clean list, from a file and from a pipe", async (_, bytes) => {
    const merged = { exitCode: 0, stdout: "10.0.0.0/23\nfd00::/64", stderr: "" };
    expect(await ip(`merge --file ${fileWith(bytes)}`)).toEqual(merged);
    expect(await ip("merge", bytes)).toEqual(merged);
  });

  test("arguments, several files and standard input add up", async () => {
    const files = `-f ${fileWith("10.0.1.0/24")} -f ${fileWith("10.0.2.0/24")} -f -`;
    expect(await json(`merge 10.0.0.0 255.255.255.0 ${files}`, "10.0.3.0/24")).toEqual(["10.0.0.0/22"]);
  });

  test("the first list can be a file", async () => {
    expect(await json(`exclude @${fileWith("10.0.0.0/23\nfd00::/64")}`, "10.0.0.0/24")).toEqual([
      "10.0.1.0/24",
      "fd00::/64",
    ]);
  });

  test("a bad entry is named with its file and line, and nothing is printed", async () => {
    const path = fileWith("10.0.0.0/24\n\n10.0.1.5/24\n");
    expect(await ip(`merge -f ${path}`)).toEqual(refused(`${path}, line 3: "10.0.1.5/24" is not a prefix`));
  });

  test("an empty list merges to nothing, but is never said to be contained", async () => {
    expect(await ip("merge", "# none\n")).toEqual({ exitCode: 0, stdout: "", stderr: "" });
    expect(await ip("contains 10.0.0.0/8", "")).toEqual(refused("the list is empty"));
  });
});

test.each([
  ["merge 010.0.0.1", "octal"],
  ["merge 0x7f.1", 'unexpected "x"'],
  ["merge \x1b[2J", "\\u001b"],
  ["merge -f /dev/zero", "limit of 64 MiB"],
  ["merge -f /", "cannot read /"],
  ["merge -o xml", "table, json"],
  ["exclude -", "only one of the two lists"],
  ["split ::/0 --length 64", "--count"],
  ["split 10.0.0.0/24 --length 16", "larger than"],
  ["split 10.0.0.0/24", "--length"],
  ["next-free 10.0.0.0/8,fd00::/8 --length 24", "exactly one family"],
  ["next-free 10.0.0.0/8 --length 33", "0 to 32"],
])("%j is refused with the cause", async (words, cause) => {
  expect(await ip(words)).toEqual(refused(cause));
});

test("lists and answers past their limits are refused", async () => {
  expect(await ip("info", "::1\n".repeat(100_001))).toEqual(refused("limit of 100000 entries"));
  const scattered = Array.from({ length: 25_000 }, (_, index) => `${index.toString(16)}::1`).join("\n");
  expect(await ip("exclude ::/0", scattered)).toEqual(refused("the limit is 2097152"));
});

test("info tells each kind of entry apart, with exact counts", async () => {
  expect(
    await json("info ::/0 224.0.0.251 [fe80::1%eth0]:53 AA-BB-CC-DD-EE-FF 10.0.0.1-10.0.0.3 10.0.0.5/255.255.0.0"),
  ).toMatchObject([
    { prefix: "::/0", size: "340282366920938463463374607431768211456" },
    { kind: "multicast", multicastScope: "link", multicastMac: "01:00:5e:00:00:fb" },
    { address: "fe80::1%eth0", kind: "link-local", port: 53 },
    { mac: "aa:bb:cc:dd:ee:ff", local: true, multicast: false },
    { size: "3", prefixes: ["10.0.0.1/32", "10.0.0.2/31"] },
    { prefix: "10.0.0.0/16", index: "5" },
  ]);
});

test("range takes two addresses as its ends, and a prefix with host bits", async () => {
  expect((await ip("range fe80:: fe80::7")).stdout).toBe("fe80::/125");
  expect((await ip("range 0.0.0.0 255.255.255.255")).stdout).toBe("0.0.0.0/0");
  expect((await ip("range 10.0.0.0 255.255.255.0")).stdout).toBe("10.0.0.0-10.0.0.255");
  expect(await json("range 2001:db8:a0b:12f0::1/32")).toMatchObject([
    { first: "2001:db8::", last: "2001:db8:ffff:ffff:ffff:ffff:ffff:ffff" },
  ]);
});

test("an answer of no exits with 1", async () => {
  expect((await ip("contains 10.0.0.0/24,10.0.1.0/24 10.0.0.0/23")).exitCode).toBe(0);
  expect((await ip("contains 10.0.0.0/24 10.0.0.1 10.0.1.1")).exitCode).toBe(1);
  expect(await ip("next-free 10.0.0.0/24 10.0.0.64/26 -l 24")).toEqual({
    exitCode: 1,
    stdout: "",
    stderr: "no /24 is free; the largest free prefix is a /25",
  });
  expect(await ip("next-free 10.0.0.0/24 10.0.0.0/8 -l 32")).toMatchObject({
    exitCode: 1,
    stderr: "no /32 is free; the pool is full",
  });
});

test("hostnames are resolved in arguments, and never in files", async () => {
  // No query can leave this namespace.
  const host = await Namespace.create(testScope(), "names");
  const merge = (argument, input?) => host.attempt([PODWIRE, "ip", "merge", argument], { input });
  expect((await merge("localhost/8")).stdout).toBe("127.0.0.0/8");
  expect((await merge("localhost")).stdout).toContain("127.0.0.1/32");
  expect(await merge("list.invalid")).toEqual(refused("use --file"));
  expect(await merge("-", "localhost")).toEqual(refused("line 1"));
});

test("a reader that stops early causes no error, and a full disk does", async () => {
  const split = (sink) => attempt(["bash", "-o", "pipefail", "-c", `"$0" ip split 10.0.0.0/8 -l 24 ${sink}`, PODWIRE]);
  expect(await split("| head -1")).toEqual({ exitCode: 0, stdout: "10.0.0.0/24", stderr: "" });
  expect(await split("> /dev/full")).toMatchObject({ exitCode: 1, stderr: expect.stringContaining("ENOSPC") });
});

test("colour appears on a terminal only, where a missing list is not waited for", async () => {
  const plain = { TERM: "xterm-256color", CI: undefined, NO_COLOR: undefined, FORCE_COLOR: undefined };
  const onTerminal = (words, env = {}) =>
    attempt(["script", "-qec", `"$PODWIRE" ip ${words}`, "/dev/null"], { env: { ...plain, PODWIRE, ...env } });
  expect((await onTerminal("contains ::/0 ::1")).stdout).toContain("\x1b[32myes");
  expect((await onTerminal("contains ::/0 ::1", { NO_COLOR: "1" })).stdout).toMatch(/::1 +yes/);
  expect((await attempt([PODWIRE, "ip", "contains", "::/0", "::1"], { env: plain })).stdout).toMatch(/::1 +yes/);
  expect(await onTerminal("merge")).toMatchObject({ exitCode: 2, stdout: expect.stringContaining("give a list") });
  expect((await onTerminal("next-free 10.0.0.0/16 -l 24")).stdout).toContain("10.0.0.0/24");
});
