import { prefixText } from "@podwire/shared/contracts/schemas";
import type { Prefix } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { StoredObject } from "./object.ts";
import { parse } from "./parse.ts";

const schema = z.object({ spec: z.object({ cidrs: z.array(prefixText()) }) });

export const readServiceRanges = (object: StoredObject): Prefix[] => parse(schema, object).spec.cidrs;
