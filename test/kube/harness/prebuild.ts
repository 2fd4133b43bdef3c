// Builds every tool ahead of the tests, so that CI can do other work meanwhile.
import { TOOLSETS, tools } from "./tools.ts";

for (const name of TOOLSETS) await tools(name);
