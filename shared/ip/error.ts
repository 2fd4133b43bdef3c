const MAX_QUOTE = 80;

/** Text or a value that is not what the call needs. The message gives both the input and the reason. */
export class AddressError extends Error {
  override readonly name = "AddressError";
}

/** The error for `text` that is not `what` ("an IP address"). */
export function refusal(text: string, what: string, reason: string): AddressError {
  return new AddressError(`${quote(text)} is not ${what}: ${reason}`);
}

/** Escapes all but printable ASCII, which reveals look-alike characters and is safe in a terminal or a log. */
export function quote(text: string): string {
  const short = text.length > MAX_QUOTE ? `${text.slice(0, MAX_QUOTE)}...` : text;
  return JSON.stringify(short).replace(/[^ -~]/g, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
}
