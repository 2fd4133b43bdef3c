export { eventually } from "./eventually.ts";
export { suiteScope, testScope } from "./hooks.ts";
export { type Bridge, bridge, veth } from "./links.ts";
export { capturedLog } from "./log.ts";
export { Namespace } from "./namespace.ts";
export { callPlugin, PODWIRE } from "./plugin.ts";
export { attempt, type Daemon, run, start } from "./process.ts";
export { Scope } from "./scope.ts";
export { ECHO_PORT, echoServer, probe, startFlow } from "./traffic.ts";
