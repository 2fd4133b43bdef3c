import { serverRoot } from "./harness/roots.ts";
import { testWorker } from "./harness/stock-worker.ts";

testWorker(await serverRoot("trixie"), /^6\.12\./);
