// The second guard on a report. The first is that only chosen fields are collected; but a log or an Event may quote
// anything.

const BLANK = "REDACTED";
const SECRET_NAME = String.raw`[\w.-]*(?:token|secret|passw(?:or)?d|credential|(?:private|api|access|auth|client)[_-]?key)[\w.-]*`;

const PATTERNS: [RegExp, string][] = [
  [/-----BEGIN [A-Z ]+-----[^-]*(?:-----END [A-Z ]+-----)?/g, BLANK],
  // The same, in base64, as a kubeconfig has it.
  [/LS0tLS1CRUdJTi[\w+/=]*/g, BLANK],
  [/\beyJ[\w-]{8,}\.[\w-]+\.[\w-]*/g, BLANK],
  // A bootstrap token of Kubernetes.
  [/(?<![\w.-])[a-z0-9]{6}\.[a-z0-9]{16}(?![\w.-])/g, BLANK],
  [/(\b[a-z][a-z0-9+]{0,15}:\/\/)[^\s/@"]+@/gi, `$1${BLANK}@`],
  [/\b(Bearer|Basic) [\w.~+/=-]{8,}/g, `$1 ${BLANK}`],
  // Only a quoted value after a colon, so that JSON stays JSON, and prose stays whole.
  [new RegExp(String.raw`(?<![\w.-])(?=[\w.-]{1,80}\\?":)(${SECRET_NAME}\\?": ?\\?")[^"\\]+`, "gi"), `$1${BLANK}`],
  [new RegExp(String.raw`(?<![\w.-])(?=[\w.-]{1,80}=)(${SECRET_NAME}=)[^\s"\\&]+`, "gi"), `$1${BLANK}`],
];

export const redact = (text: string): string =>
  PATTERNS.reduce((result, [pattern, blank]) => result.replace(pattern, blank), text);
