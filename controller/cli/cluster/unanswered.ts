/** A command could not find out what it was asked, which is not an answer of no. It exits with 3. */
export class Unanswered extends Error {}
