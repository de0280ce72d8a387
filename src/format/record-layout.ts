/**
 * Offsets and codes of the records that the WebAssembly core reads and writes. It imports this file too, so it holds
 * plain numbers only. records.ts and journal-record.ts describe the whole of each.
 */

/** A key's inode number and type byte. */
export const PREFIX_BYTES = 8;
export const INODE_RECORD = 0;
export const ENTRY_RECORD = 3;

/** A file up to this size lives in its inode's record; a larger one never does. */
export const INLINE_BYTES = 1400;
/** A block's number and checksum in a map. */
export const WINDOW_SLOT_BYTES = 8;

export const ENTRY_KIND = 0;
export const ENTRY_PARTITION = 1;
export const ENTRY_INODE = 2;
/** Also the length of an entry that does not expire. */
export const ENTRY_EXPIRY = 10;

export const INODE_KIND = 0;
export const INODE_FLAGS = 1;
export const INODE_MODE = 2;
export const INODE_LINKS = 4;
/** Of a directory: its subdirectories. */
export const INODE_BLOCKS = 8;
export const INODE_UID = 12;
export const INODE_GID = 16;
export const INODE_SHARDS = 20;
export const INODE_POLICY_LENGTH = 22;
export const INODE_SIZE = 24;
export const INODE_VERSION = 32;
export const INODE_ATIME = 40;
export const INODE_MTIME = 48;
export const INODE_CTIME = 56;
export const INODE_BIRTHTIME = 62;
export const INODE_POLICY = 68;

export const FILE_KIND = 1;
export const DIRECTORY_KIND = 2;

/** The journal's tag for a tree record that is set. */
export const PUT_CHANGE = 1;
