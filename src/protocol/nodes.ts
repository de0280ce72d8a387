/** Files, directories and names as clients and partitions both see them. */
import type { ByteString } from '../base/bytes.js';

export const Kind = { none: 0, file: 1, directory: 2, symlink: 3 } as const;
export type Kind = (typeof Kind)[keyof typeof Kind];

export const ROOT_INO = 1;

/** Where an inode was last seen. Its `ino` is unique in the store and never reused; `partition` follows a move. */
export interface NodeRef {
  partition: number;
  readonly ino: number;
}

/** What a name points to. */
export interface Entry extends NodeRef {
  kind: Kind;
  /** When the name goes by itself; 0 for never. */
  expiresAtMs: number;
}

export const InodeFlag = {
  /** A bucket's directory: its names are keys, and may be longer than a file name. */
  keyed: 1,
  /** The key has metadata. */
  metadata: 2,
  /** Not named yet: a value being streamed in, or an inode waiting for its name on another partition. */
  staged: 4,
  /** It has had another name, through which a caller may be about to reach it. A put therefore never reuses it. */
  renamed: 8,
} as const;

export interface Inode {
  kind: Kind;
  flags: number;
  /** Permission bits alone. */
  mode: number;
  /** How many names it has. A directory has one. */
  nlink: number;
  /** A directory's count of subdirectories. */
  subdirectories: number;
  /** How many subdirectories a spread bucket hashes its keys over; otherwise 0. */
  shards: number;
  uid: number;
  gid: number;
  size: number;
  /** Data blocks held; holes and inline bytes take none. */
  blocks: number;
  atimeMs: number;
  mtimeMs: number;
  ctimeMs: number;
  birthtimeMs: number;
  /** Rises with every change of content. */
  version: number;
  /** Its pin and QoS target, encoded; empty when it has neither. Partitions keep it and never read it. */
  policy: ByteString;
}

/** Whether a directory's names are keys. Only keys expire or have metadata. Those of a spread bucket are in its shards. */
export const holdsKeys = ({ flags, shards }: Inode): boolean => (flags & InodeFlag.keyed) !== 0 && shards === 0;

/** What a change must survive before it is acknowledged: the death of the process, or a power cut. */
export type Durability = 'written' | 'synced';

/** The set-user-id and set-group-id bits of an inode's `mode`. */
export const SET_UID = 0o4000;
export const SET_GID = 0o2000;
