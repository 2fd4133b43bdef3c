/** An nftables table, in nft's own words. Nothing in it may be text that a user wrote. */
export interface Table {
  /** Of the family inet, unless another comes first: "netdev podwire-adopted". */
  name: string;
  /**
   * A declaration with " : " in it is a map's, whose elements are "key : value". No element may appear twice, and
   * intervals come in ascending order.
   */
  sets: Record<string, { declaration: string; elements: string[] }>;
  /** A base chain has a hook, such as "type filter hook forward priority filter". */
  chains: Record<string, { hook?: string; rules: string[] }>;
}
