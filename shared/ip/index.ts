export { Address, bitsOf, type Family } from "./address.ts";
export { AddressError } from "./error.ts";
export { Mac } from "./mac.ts";
export { Prefix, parseInterfaceAddress, type Relation } from "./prefix.ts";
export { Range, type Span } from "./range.ts";
export { AddressSet } from "./set.ts";
export { PrefixTable } from "./table.ts";
