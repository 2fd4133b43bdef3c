// The rules that tell the cache which packets it may learn from. They come after every other program's.
import { FAST_PATH_MARK, NFTABLES_TABLE, NODE_MARK, RESET_MARK } from "@podwire/shared/contracts/marks";
import type { Table } from "../../kernel/nftables/compile/source.ts";
import { PODS_GROUP } from "../../kernel/nftables/parts.ts";

export const TABLE = `${NFTABLES_TABLE}-fastpath`;

/** Just before conntrack's own last hook. */
const LAST = 2 ** 31 - 2;
/** IPS_SEQ_ADJUST and IPS_HELPER: conntrack must see, and may rewrite, each packet of such a connection. */
const IS_WATCHED = 0x2040;

/** `exits` are the tunnel and the uplinks, if they have the filter that takes the mark off again. A pod's veth does so by itself. */
export function tableFor(exits: number[]): Table {
  const fromPod = exits.length > 0 ? [`iifgroup ${PODS_GROUP} oif { ${exits.join(", ")} } goto offer`] : [];
  const hasNoForeignMark = `meta mark & ${~NODE_MARK >>> 0} == 0`;
  return {
    name: TABLE,
    sets: {},
    chains: {
      postrouting: {
        hook: `type filter hook postrouting priority ${LAST}`,
        rules: [`oifgroup ${PODS_GROUP} goto offer`, ...fromPod],
      },
      offer: {
        rules: [
          // The host's own packets.
          "iif 0 return",
          `ct mark ${RESET_MARK} ct mark set 0`,
          "ct mark != 0 return",
          // Conntrack closes a connection only on the reset that it expects, and has lost count. So the agent does that.
          `meta l4proto tcp @th,104,8 & 0x4 != 0 ct mark set ${RESET_MARK} return`,
          `ct state established ct status & ${IS_WATCHED} == 0 ${hasNoForeignMark} meta mark set ${FAST_PATH_MARK}`,
        ],
      },
    },
  };
}
