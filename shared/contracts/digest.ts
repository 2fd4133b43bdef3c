const FNV_OFFSET = 0xcbf29ce484222325n;
const FNV_PRIME = 0x100000001b3n;

/**
 * 64-bit FNV-1a, for names that every release must derive alike. Loading node:crypto would cost the plugin more than
 * all of its own work.
 */
export function digest(text: string): bigint {
  let hash = FNV_OFFSET;
  for (let i = 0; i < text.length; i++) hash = BigInt.asUintN(64, (hash ^ BigInt(text.charCodeAt(i))) * FNV_PRIME);
  // Texts that differ only at their end differ in few bits, until those are spread.
  return BigInt.asUintN(64, (hash ^ (hash >> 32n)) * FNV_PRIME);
}
