/** Every limit on what a caller may store or ask for. docs/limits.md explains them. */

export const BLOCK_BYTES = 4096;
export const MAX_EXTENT_BLOCKS = 64;
/** The most file data in one request or reply. Larger values move in pieces. */
export const PIECE_BYTES = MAX_EXTENT_BLOCKS * BLOCK_BYTES;
/** A span: how much of a file one `locate` reply maps, for a caller that reads the device by itself. */
export const SPAN_BYTES = 32 * PIECE_BYTES;

export const MAX_KEY_BYTES = 1024;
export const MAX_NAME_BYTES = 255;
export const MAX_PATH_BYTES = 4096;
/** A key's metadata, as JSON. */
export const MAX_METADATA_BYTES = 8192;
/** A file's pin and QoS target, encoded. */
export const MAX_POLICY_BYTES = 500;
export const MAX_BATCH_OPERATIONS = 10_000;
/** A batch's keys and metadata together. Its values may have any size. */
export const MAX_BATCH_BYTES = 16 * 1024 * 1024;
/** The keys that a transaction may read, listed ones included. It may write as many as a batch. */
export const MAX_TRANSACTION_READS = 100_000;
/** The values that a transaction writes, which wait in memory for its commit. */
export const MAX_TRANSACTION_VALUE_BYTES = 64 * 1024 * 1024;
/** The longest that a transaction which keeps losing can make younger ones wait, for each of its attempts. */
export const MAX_CLAIM_MS = 2000;
export const MAX_FILE_BYTES = 2 ** 48;
export const MAX_PARTITIONS = 64;
/** Ids are never reused, so this bounds the partitions added in a store's whole life. */
export const MAX_PARTITION_IDS = 256;
