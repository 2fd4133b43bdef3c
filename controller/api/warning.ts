import type { Kind } from "./object.ts";
/** The object that an Event is about. */
export interface Subject {
  apiVersion: string;
  kind: string;
  name: string;
  namespace?: string;
  uid?: string;
}

/** Something that is wrong, and what to do about it. */
export interface Fault {
  problem: string;
  remedy: string;
}

export const describeFault = ({ problem, remedy }: Fault): string => `${problem}; ${remedy}`;

/** Something for an operator to know, to be recorded as an Event. */
export interface Warning {
  about: Subject;
  reason: string;
  message: string;
}

export function warning(
  { apiVersion, kind }: Kind,
  { name, namespace, uid }: { name: string; namespace?: string; uid?: string },
  reason: string,
  message: string,
): Warning {
  return { about: { apiVersion, kind, name, namespace, uid }, reason, message };
}
