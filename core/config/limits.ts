const mebibyte = 2 ** 20;

/** The core's limits. docs/reference/limits.md states these. */
export const limits = {
  vips: 65_536,
  /** Distinct addresses. */
  backends: 131_072,
  pools: 131_072,
  /** Backends and inner pools as written, summed over all pools. */
  poolEntries: 524_288,
  shards: 256,
  /** Pools in one chain, counting the outermost. */
  poolNesting: 32,
  /** Backends and pools reached, summed over the distinct `pools` lists of the VIPs. */
  members: 2_097_152,
  cpus: 64,
  /** The ports of one VIP, or the prefixes of one group. */
  listLength: 65_536,
  /** Ports and ranges as written, summed over the VIPs. */
  ports: 524_288,
  /** Summed over the `pools` lists of the VIPs. */
  poolNames: 524_288,
  /** Summed over the prefix groups. */
  prefixes: 131_072,
  nameLength: 255,
  configBytes: 64 * mebibyte,
  /** Line ends and escapes in one file. */
  breaks: 4_194_304,
  /** A token, a key or a certificate. */
  namedFileBytes: mebibyte,
  /** How long such a file may take to end, if it is a pipe. */
  pipeSeconds: 10,
  /** Tables in shared memory, of all plugins and threads. */
  sharedBytes: 64 * 1024 * mebibyte,
  /** Keys and values in JSON or YAML, with every alias written out. */
  values: 4_194_304,
  /** Those that lie directly in one list or object. */
  width: 524_288,
  /** Lists and objects inside one another. */
  valueNesting: 64,
  /** How long a script may wait in a top-level `await`. */
  scriptSeconds: 30,
  /** Pushed configs that wait for their turn, and the size of their texts together. */
  waitingPushes: 64,
  waitingPushBytes: 64 * mebibyte,
  /** Checking stops at this many errors. */
  errors: 1_000,
} as const;

/** Such as `65,536`. */
export function grouped(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ',');
}

/** What the JSON and YAML parsers say. */
export const PAST = {
  values: `past the limit of ${grouped(limits.values)} keys and values`,
  width: `past the limit of ${grouped(limits.width)} keys and values in one list or object`,
  valueNesting: `nests past the limit of ${limits.valueNesting}`,
} as const;

/** The largest config, as a file or as text. */
export const MAX_CONFIG_BYTES: number = limits.configBytes;
