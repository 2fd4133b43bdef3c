/** Controls, which drive a terminal, and the invisible characters that reorder or break a line. */
const UNSAFE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** Text that a terminal only shows, on one line. The escapes are JSON's, so a JSON string keeps its value. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (character) =>
    character
      .split("")
      .map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`)
      .join(""),
  );
}
