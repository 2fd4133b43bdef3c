import type { Subject } from "../compile/subjects.ts";

/**
 * The pods that may have connections which the log never saw: those whose recording or audit begins with this plan.
 * That includes any that the last plan lacked, since a slow namespace joins a later plan with its pods long running.
 */
export function newlyRecorded(before: Subject[], now: Subject[]): Subject[] {
  const earlier = new Map(before.map((subject) => [subject.link.name, subject]));
  return now.filter(({ link, isRecorded, isAudited }) => {
    const was = earlier.get(link.name);
    return (isRecorded && !was?.isRecorded) || (isAudited && !was?.isAudited);
  });
}
