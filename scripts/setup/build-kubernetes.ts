// Fills the cache of programs that the cluster tests would otherwise build on first use.
import { tools } from "../../test/kube/harness/tools.ts";

await tools("kubernetes");
