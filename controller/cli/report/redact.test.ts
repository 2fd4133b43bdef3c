import { generateKeyPairSync } from "node:crypto";
import { expect, test } from "vitest";
import { redact } from "./redact.ts";

const pem = generateKeyPairSync("ed25519").privateKey.export({ type: "pkcs8", format: "pem" });
const jwt = ['{"alg":"RS256"}', '{"sub":"me"}', "signature"].map((part) => Buffer.from(part).toString("base64url"));

test.each([
  [pem, pem.split("\n")[1]],
  [Buffer.from(pem).toString("base64"), Buffer.from(pem).toString("base64").slice(40, 80)],
  [`refused ${jwt.join(".")}`, jwt[2]],
  ["join with abcdef.0123456789abcdef now", "0123456789abcdef"],
  ["proxy http://me:hunter2@192.0.2.1:3128 failed", "hunter2"],
  ["Authorization: Bearer 4f1c09be-77a2", "4f1c09be"],
  ['{"k8s_auth_token": "hunter2"}', "hunter2"],
  ["--client-secret=hunter2 --x", "hunter2"],
])("%j is blanked, also inside a JSON string, which stays JSON", (text, secret) => {
  expect(redact(text)).not.toContain(secret);
  expect(JSON.parse(redact(JSON.stringify({ msg: text }))).msg).not.toContain(secret);
});

test("what a maintainer needs stays", () => {
  const text = '{"key": "podwire.io/pool", "msg": "check the token or client certificate at https://192.0.2.1:6443"}';
  expect(redact(text)).toBe(text);
});
