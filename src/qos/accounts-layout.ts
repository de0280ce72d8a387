/**
 * How the policy of an inode that counts against accounts begins. The WebAssembly core imports this file too, so it
 * holds plain numbers only.
 */

/** The first byte. No other policy starts with it. */
export const ACCOUNTS_MARK = 1;
/** Two f64: the inode numbers of its tenant's root and of its evicting bucket, or 0. */
export const TENANT_ACCOUNT = 1;
export const BUCKET_ACCOUNT = 9;
export const ACCOUNTS_BYTES = 17;
