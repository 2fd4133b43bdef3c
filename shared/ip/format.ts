export function formatIPv4(word: number): string {
  return `${word >>> 24}.${(word >>> 16) & 0xff}.${(word >>> 8) & 0xff}.${word & 0xff}`;
}

/** RFC 5952: lower case, and "::" for the first longest run of two or more zero groups. */
export function formatIPv6(a: number, b: number, c: number, d: number): string {
  const groups = [a >>> 16, a & 0xffff, b >>> 16, b & 0xffff, c >>> 16, c & 0xffff, d >>> 16, d & 0xffff];
  let gapEnd = -1;
  let gapLength = 1;
  for (let at = 0, run = 0; at < 8; at++) {
    run = groups[at] === 0 ? run + 1 : 0;
    if (run > gapLength) {
      gapLength = run;
      gapEnd = at;
    }
  }
  let text = "";
  for (let at = 0; at < 8; at++) {
    if (at === gapEnd - gapLength + 1) {
      text += "::";
      at = gapEnd;
    } else {
      text += (at === 0 || at === gapEnd + 1 ? "" : ":") + (groups[at] ?? 0).toString(16);
    }
  }
  return text;
}
