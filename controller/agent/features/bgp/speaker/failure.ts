// From how a connection ended to what an operator is told.

import { hasCode } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import type { Ending } from "./connection.ts";
import type { Failure, SessionSettings } from "./contract.ts";
import { notificationOf } from "./protocol.ts";

interface Circumstances {
  settings: SessionSettings;
  /** Whether the router's kernel answered a ping, after a connection that timed out. */
  isUp: boolean;
  /** The failure of the try before. */
  last: Failure | undefined;
}

export function failureOf(ending: Ending, circumstances: Circumstances): Failure {
  const { last } = circumstances;
  const failure = describe(ending, circumstances);
  // For a while after such an error, routers turn the node away without a word. That must not hide the cause.
  const isHeldOff = failure.cause === "refused" && !(ending.by === "socket" && hasCode(ending.error, "ECONNREFUSED"));
  if (isHeldOff && (last?.cause === "wrong AS" || last?.cause === "protocol error")) return last;
  if (failure.cause !== "refused" || !last?.ceased) return failure;
  return { cause: "closed", problem: `${last.ceased}, and has refused the node since`, ceased: last.ceased };
}

function describe(ending: Ending, { settings, isUp }: Circumstances): Failure {
  const { asn, localAsn, port, password } = settings;
  switch (ending.by) {
    case "timeout":
      if (ending.phase !== "Connect") return { cause: "no answer", problem: "the router fell silent" };
      if (!isUp) return { cause: "no answer", problem: "the router does not answer" };
      // A kernel drops a packet with a wrong signature, and says nothing.
      return password === undefined
        ? {
            cause: "no answer",
            problem: `the router is up and ignores port ${port}, as it does if it wants a password`,
          }
        : {
            cause: "wrong password",
            problem: "the router is up and ignores signed packets, as it does if the passwords differ",
          };
    case "socket":
      return socketFailure(ending, port);
    case "router": {
      const name = notificationOf(ending.code, ending.subcode);
      if (name === "bad peer AS")
        return { cause: "wrong AS", problem: `the router does not expect this node in AS ${localAsn}` };
      const problem = `the router sent notification ${ending.code}/${ending.subcode}${name ? `, ${name}` : ""}`;
      if (ending.code === 6 && ending.phase !== "Established") return { cause: "refused", problem };
      if (ending.code === 6) return { cause: "closed", problem, ceased: problem };
      return { cause: name === "hold timer expired" ? "closed" : "protocol error", problem };
    }
    case "speaker":
      if (ending.notification === "bad peer AS")
        return { cause: "wrong AS", problem: `the router is in AS ${ending.open?.asn}, and not ${asn}` };
      if (ending.notification === "unsupported capability")
        return { cause: "misconfigured", problem: "the router carries no address family that this node has" };
      return { cause: "protocol error", problem: `the router sent a bad message: ${ending.notification}` };
  }
}

function socketFailure({ phase, error }: Ending & { by: "socket" }, port: number): Failure {
  if (hasCode(error, "ECONNREFUSED")) return { cause: "refused", problem: `nothing takes connections at port ${port}` };
  if (hasCode(error, "ETIMEDOUT")) return { cause: "no answer", problem: "the router stopped taking packets" };
  if (hasCode(error, "EHOSTUNREACH", "ENETUNREACH"))
    return { cause: "no answer", problem: "the router is unreachable" };
  if (hasCode(error, "ENOPROTOOPT")) return { cause: "no password", problem: "this kernel cannot sign TCP with MD5" };
  if (error && !hasCode(error, "ECONNRESET", "EPIPE"))
    return { cause: "misconfigured", problem: `this node cannot connect: ${messageOf(error)}` };
  return phase === "Established"
    ? { cause: "closed", problem: "the router closed the connection" }
    : { cause: "refused", problem: "the router hangs up, as it does on a neighbour that it does not know" };
}
