import { CST, Lexer } from "yaml";

const MAX_TOKENS = 250_000;
const MAX_ALIASES = 100;
const FREE = ["space", "newline", "comment", "scalar"];

/**
 * Throws for YAML that would cost too much to parse. A token takes about a kilobyte there, and each alias a walk of
 * the whole document.
 */
export function checkYamlSize(text: string): void {
  let [tokens, aliases] = [0, 0];
  let previous: string | null = null;
  for (const token of new Lexer().lex(text)) {
    // The lexer announces a scalar and then gives its text, which can look like anything.
    const type: string | null = previous === "scalar" ? null : CST.tokenType(token);
    previous = type;
    if (type === "alias" && ++aliases > MAX_ALIASES) {
      throw new Error(`it holds more than the limit of ${MAX_ALIASES} aliases`);
    }
    if (!FREE.includes(type ?? "") && ++tokens > MAX_TOKENS) {
      throw new Error(`it holds more than the limit of ${MAX_TOKENS} keys, values and punctuation marks`);
    }
  }
}
