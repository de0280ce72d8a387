/**
 * The steps that transactions are made of. Each concerns one partition: that of its directory, or of its inode.
 *
 * A prepared transaction keeps its steps on disk in this encoding, so it is part of the format: add variants at the
 * end, and change none.
 */
import { MAX_KEY_BYTES, MAX_METADATA_BYTES, MAX_POLICY_BYTES, PIECE_BYTES } from '../base/limits.js';
import { amount } from './accounts.js';
import {
  byteString,
  type Codec,
  type Decoded,
  type Decoder,
  data,
  type Encoder,
  flag,
  list,
  malformed,
  optional,
  real,
  struct,
  u8,
  u32,
  union,
  whole,
} from './codec.js';
import { type Entry, type Inode, Kind, type NodeRef } from './nodes.js';

export const name = byteString(MAX_KEY_BYTES);
/** The least name after the longest is a byte longer. */
const bound = byteString(MAX_KEY_BYTES + 1);
export const policy = byteString(MAX_POLICY_BYTES);
export const metadata = byteString(MAX_METADATA_BYTES);
export const piece = data(PIECE_BYTES);

export const kind: Codec<Kind> = {
  write: u8.write,
  read(input: Decoder): Kind {
    const value = u8.read(input);
    if (value < Kind.file || value > Kind.symlink) throw malformed(`there is no kind of file ${value}`);
    return value as Kind;
  },
};

export const node: Codec<NodeRef> = {
  write(out: Encoder, value: NodeRef): void {
    u8.write(out, value.partition);
    whole.write(out, value.ino);
  },
  read: (input: Decoder) => ({ partition: u8.read(input), ino: whole.read(input) }),
};

export const entry: Codec<Entry> = struct({ partition: u8, ino: whole, kind, expiresAtMs: whole });

export const inode: Codec<Inode> = struct({
  kind,
  flags: u8,
  mode: u32,
  nlink: u32,
  subdirectories: u32,
  shards: u8,
  uid: u32,
  gid: u32,
  size: whole,
  blocks: whole,
  atimeMs: real,
  mtimeMs: real,
  ctimeMs: real,
  birthtimeMs: real,
  version: whole,
  policy,
});

/** Sets or deletes a key. With neither `value` nor `staged` it deletes. */
export const put = struct({
  dir: node,
  name,
  value: optional(piece),
  /** An inode that holds the value already. A `link` step must go with it. */
  staged: optional(node),
  metadata,
  expiresAtMs: whole,
  ifVersion: optional(whole),
  ifAbsent: flag,
  /** The key's present inode, if a `link` step releases it. Without this, one on another partition gets EREMOTE. */
  remoteIno: whole,
  /** The directory's policy as the client knows it. If it has changed, the step gets EAGAIN. */
  policy,
});

export const step = union({
  put,
  /**
   * Points a name at `entry`, or removes it. EAGAIN unless it now points at `expectIno`; 0 is for no such name. If that
   * is the entry's own inode, only its partition is noted, and the directory does not count as changed.
   */
  bind: struct({ dir: node, name, expectIno: whole, entry: optional(entry) }),
  /** EAGAIN unless the name points at `ino`. */
  guard: struct({ dir: node, name, ino: whole }),
  /** Counts a name more, the same or fewer. A directory must be empty to lose its name. */
  link: struct({ node, delta: real, ifVersion: optional(whole) }),
  /** Removes an inode that a copy replaces. EBUSY if it differs from `expect`. `named`: names still point here. */
  depart: struct({ node, expect: inode, to: u8, named: flag }),
  /** Gives a staged copy the number and attributes of the inode that departs. */
  arrive: struct({ node, ino: whole, inode }),
  /** EAGAIN unless the name expires at this time. A put changes that without changing the name's inode. */
  guardExpiry: struct({ dir: node, name, expiresAtMs: whole }),
  /** EAGAIN unless the name is still there, and has expired. */
  guardExpired: struct({ dir: node, name }),
  /** Takes a key's metadata from a file that has one name. It goes before any `link` step of that file. */
  dropMetadata: struct({ node }),
  /**
   * ECONFLICT unless the name points at `ino` and expires at this time; both are 0 if no live key has the name.
   * Unless `version` is 0, that inode must be here and at that version.
   */
  expectKey: struct({ dir: node, name, ino: whole, version: whole, expiresAtMs: whole }),
  /** ECONFLICT unless the inode is here and at this version. */
  expectVersion: struct({ node, version: whole }),
  /** ECONFLICT unless this many keys are at or after `from`, and before `to`. */
  expectCount: struct({ dir: node, from: bound, to: optional(bound), count: u32 }),
  /**
   * Adds to this partition's allowance in the account `node.ino`. EAGAIN if that takes what is in use, unless `forced`.
   * The amounts of one transaction add up to the change in the account's limit.
   */
  allow: struct({ node, amount, forced: flag }),
  /** Gives a directory other metadata and another policy. EAGAIN unless it has those that the caller read. */
  configure: struct({ node, ifMetadata: metadata, metadata, ifPolicy: policy, policy }),
});

export const steps = list(step);

export type Step = Decoded<typeof step>;
export type Put = Decoded<typeof put>;
export type StepOf<T extends Step['type']> = Extract<Step, { type: T }>;

/** The directory or inode that decides which partition takes a step. */
export const subjectOf = (step: Step): NodeRef => ('dir' in step ? step.dir : step.node);
