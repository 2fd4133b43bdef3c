import { pino } from "pino";

/** A logger, and the messages that it has been given. */
export function capturedLog() {
  const messages: string[] = [];
  return { messages, log: pino({}, { write: (line) => void messages.push(JSON.parse(line).msg) }) };
}
