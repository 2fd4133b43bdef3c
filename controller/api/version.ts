import manifest from "../../package.json" with { type: "json" };

/** The release that this executable was built as. */
export const VERSION: string = manifest.version;
