import { serverRoot } from "./harness/roots.ts";
import { testWorker } from "./harness/stock-worker.ts";

testWorker(await serverRoot("bookworm"), /^6\.1\./);
