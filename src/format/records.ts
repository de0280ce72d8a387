/**
 * The keys and values in a partition's tree.
 *
 * A key is a 56-bit inode number and a type byte, then what the table gives; numbers in keys are big-endian, so that
 * they sort. Inode 0 holds the partition's own records. An inode's records are neighbours, the inode first.
 *
 *   type       rest of key                     value
 *   inode                                      attributes, policy, then inline bytes or window 0
 *   metadata   u32 chunk                       part of a key's JSON
 *   window     u32 index, from 1               for each of 64 blocks: i32 block (0 for a hole), i32 checksum
 *   entry      name                            u8 kind, u8 partition, f64 inode, and f64 expiry time if it has one
 *   forward                                    u8 partition, u8 whether names still point here
 *   container  u32 index                       the allocator's record
 *   orphan     f64 inode                       nothing: the inode has no name, and goes when nobody holds it
 *   expiry     f64 time, directory, inode      the name
 *   intent     f64 transaction, u32 chunk      part of the prepared steps
 *   decision   f64 transaction                 f64 version, then a u8 for each participant
 *   receipt    f64 client, f64 sequence        the replies to some of its writes (partition/receipts.ts)
 *   snapshot   f64 snapshot                    this partition's part of it (snapshot-records.ts)
 *   rollback   u32 0 pending, 1 the last made  the same file
 *   account    f64 inode of its directory      f64 bytes and files used, then f64 bytes and files allowed
 */
import { type ByteString, dataViewOf, readByteString, writeByteString } from '../base/bytes.js';
import { MAX_EXTENT_BLOCKS, MAX_PARTITION_IDS } from '../base/limits.js';
import { type Entry, type Inode, Kind } from '../protocol/nodes.js';
import { ACCOUNTS_MARK, BUCKET_ACCOUNT, TENANT_ACCOUNT } from '../qos/accounts-layout.js';
import { ACCOUNT_BYTES } from './accounts.js';
import { Key } from './key.js';
import * as At from './record-layout.js';
import { INLINE_BYTES, INODE_POLICY as POLICY_AT, PREFIX_BYTES, WINDOW_SLOT_BYTES } from './record-layout.js';

export const RecordType = {
  inode: At.INODE_RECORD,
  metadata: 1,
  window: 2,
  entry: At.ENTRY_RECORD,
  forward: 4,
  container: 16,
  orphan: 17,
  expiry: 18,
  intent: 19,
  decision: 20,
  receipt: 24,
  snapshot: 28,
  rollback: 29,
  account: 32,
} as const;

export { INLINE_BYTES, PREFIX_BYTES, WINDOW_SLOT_BYTES };
export const CHUNK_BYTES = 1900;

/** Inodes and transactions are numbered alike, so that numbers from different partitions never meet. */
export const numberFrom = (serial: number, partition: number): number => serial * MAX_PARTITION_IDS + partition;
export const serialOf = (number: number): number => Math.floor(number / MAX_PARTITION_IDS);
export const issuerOf = (number: number): number => number % MAX_PARTITION_IDS;

export class RecordKey extends Key {
  start(ino: number, type: number): this {
    const high = Math.floor(ino / 2 ** 24);
    this.view.setInt32(0, high);
    this.view.setInt32(4, ((ino - high * 2 ** 24) << 8) | type);
    this.length = PREFIX_BYTES;
    return this;
  }

  index(value: number): this {
    this.view.setUint32(this.length, value);
    this.length += 4;
    return this;
  }

  number(value: number): this {
    this.view.setFloat64(this.length, value);
    this.length += 8;
    return this;
  }

  name(name: ByteString): this {
    this.length = writeByteString(this.bytes, this.length, name);
    return this;
  }

  /** Becomes the least key above all that start with this one. */
  successor(): this {
    while (this.bytes[this.length - 1] === 0xff) this.length--;
    this.bytes[this.length - 1]++;
    return this;
  }

  isPrefixOf(view: DataView, at: number, length: number): boolean {
    return length >= this.length && this.compare(view, at, this.length) === 0;
  }
}

export const inoOfKey = (view: DataView, at: number): number =>
  view.getUint32(at) * 2 ** 24 + (view.getUint32(at + 4) >>> 8);
export const typeOfKey = (view: DataView, at: number): number => view.getUint8(at + 7);

export const entryBytes = (entry: Entry): number => (entry.expiresAtMs === 0 ? At.ENTRY_EXPIRY : At.ENTRY_EXPIRY + 8);

export function writeEntry(view: DataView, at: number, entry: Entry): void {
  view.setUint8(at + At.ENTRY_KIND, entry.kind);
  view.setUint8(at + At.ENTRY_PARTITION, entry.partition);
  view.setFloat64(at + At.ENTRY_INODE, entry.ino, true);
  if (entry.expiresAtMs !== 0) view.setFloat64(at + At.ENTRY_EXPIRY, entry.expiresAtMs, true);
}

export function readEntry(view: DataView, at: number, length: number): Entry {
  return {
    partition: view.getUint8(at + At.ENTRY_PARTITION),
    ino: view.getFloat64(at + At.ENTRY_INODE, true),
    kind: view.getUint8(at + At.ENTRY_KIND) as Kind,
    expiresAtMs: length > At.ENTRY_EXPIRY ? view.getFloat64(at + At.ENTRY_EXPIRY, true) : 0,
  };
}

export const attributeBytes = (inode: Inode): number => POLICY_AT + inode.policy.length;
export const sizeOfInode = (view: DataView, at: number): number => view.getFloat64(at + At.INODE_SIZE, true);
export const versionOfInode = (view: DataView, at: number): number => view.getFloat64(at + At.INODE_VERSION, true);
/** Whether it is of this kind, and has a name. */
export const isNamed = (view: DataView, at: number, kind: Kind): boolean =>
  view.getUint8(at + At.INODE_KIND) === kind && view.getUint32(at + At.INODE_LINKS, true) > 0;
/** Whether it counts against any account. If so, the next two give them, or 0. */
export const isAccounted = (view: DataView, at: number): boolean =>
  view.getUint16(at + At.INODE_POLICY_LENGTH, true) !== 0 && view.getUint8(at + POLICY_AT) === ACCOUNTS_MARK;
export const tenantOfInode = (view: DataView, at: number): number =>
  view.getFloat64(at + POLICY_AT + TENANT_ACCOUNT, true);
export const bucketOfInode = (view: DataView, at: number): number =>
  view.getFloat64(at + POLICY_AT + BUCKET_ACCOUNT, true);
export const bodyOfInode = (view: DataView, at: number): number =>
  at + POLICY_AT + view.getUint16(at + At.INODE_POLICY_LENGTH, true);

/** Times that only the clock sets are whole milliseconds. */
function setUint48(view: DataView, at: number, value: number): void {
  view.setUint32(at, value, true);
  view.setUint16(at + 4, value / 2 ** 32, true);
}

const getUint48 = (view: DataView, at: number): number =>
  view.getUint32(at, true) + view.getUint16(at + 4, true) * 2 ** 32;

export function writeInode(bytes: Buffer, view: DataView, at: number, inode: Inode): void {
  view.setUint8(at + At.INODE_KIND, inode.kind);
  view.setUint8(at + At.INODE_FLAGS, inode.flags);
  view.setUint16(at + At.INODE_MODE, inode.mode, true);
  view.setUint32(at + At.INODE_LINKS, inode.nlink, true);
  view.setUint32(at + At.INODE_BLOCKS, inode.kind === Kind.directory ? inode.subdirectories : inode.blocks, true);
  view.setUint32(at + At.INODE_UID, inode.uid, true);
  view.setUint32(at + At.INODE_GID, inode.gid, true);
  view.setUint16(at + At.INODE_SHARDS, inode.shards, true);
  view.setUint16(at + At.INODE_POLICY_LENGTH, inode.policy.length, true);
  view.setFloat64(at + At.INODE_SIZE, inode.size, true);
  view.setFloat64(at + At.INODE_VERSION, inode.version, true);
  view.setFloat64(at + At.INODE_ATIME, inode.atimeMs, true);
  view.setFloat64(at + At.INODE_MTIME, inode.mtimeMs, true);
  setUint48(view, at + At.INODE_CTIME, inode.ctimeMs);
  setUint48(view, at + At.INODE_BIRTHTIME, inode.birthtimeMs);
  writeByteString(bytes, at + POLICY_AT, inode.policy);
}

export function readInode(bytes: Buffer, view: DataView, at: number): Inode {
  const kind = view.getUint8(at + At.INODE_KIND) as Kind;
  const count = view.getUint32(at + At.INODE_BLOCKS, true);
  return {
    kind,
    flags: view.getUint8(at + At.INODE_FLAGS),
    mode: view.getUint16(at + At.INODE_MODE, true),
    nlink: view.getUint32(at + At.INODE_LINKS, true),
    subdirectories: kind === Kind.directory ? count : 0,
    shards: view.getUint16(at + At.INODE_SHARDS, true),
    uid: view.getUint32(at + At.INODE_UID, true),
    gid: view.getUint32(at + At.INODE_GID, true),
    size: sizeOfInode(view, at),
    blocks: kind === Kind.directory ? 0 : count,
    atimeMs: view.getFloat64(at + At.INODE_ATIME, true),
    mtimeMs: view.getFloat64(at + At.INODE_MTIME, true),
    ctimeMs: getUint48(view, at + At.INODE_CTIME),
    birthtimeMs: getUint48(view, at + At.INODE_BIRTHTIME),
    version: view.getFloat64(at + At.INODE_VERSION, true),
    policy: readByteString(bytes, at + POLICY_AT, view.getUint16(at + At.INODE_POLICY_LENGTH, true)),
  };
}

const isKind = (value: number): boolean => value >= Kind.file && value <= Kind.symlink;
const isMap = (length: number): boolean =>
  length % WINDOW_SLOT_BYTES === 0 && length <= MAX_EXTENT_BLOCKS * WINDOW_SLOT_BYTES;

function isWellFormedInode(value: Buffer): boolean {
  if (value.length < POLICY_AT || !isKind(value[0])) return false;
  const view = dataViewOf(value);
  const size = sizeOfInode(view, 0);
  const bodyBytes = value.length - bodyOfInode(view, 0);
  return Number.isSafeInteger(size) && bodyBytes >= 0 && (size <= INLINE_BYTES ? bodyBytes === size : isMap(bodyBytes));
}

/** Whether a record has the shape that its type calls for. */
export function isWellFormedRecord(key: Buffer, value: Buffer): boolean {
  const rest = key.length - PREFIX_BYTES;
  const type = key[PREFIX_BYTES - 1];
  if (rest < 0 || (inoOfKey(dataViewOf(key), 0) === 0) !== type >= RecordType.container) return false;
  switch (type) {
    case RecordType.inode:
      return rest === 0 && isWellFormedInode(value);
    case RecordType.metadata:
    case RecordType.container:
      return rest === 4;
    case RecordType.window:
      return rest === 4 && isMap(value.length);
    case RecordType.entry:
      return rest > 0 && (value.length === 10 || value.length === 18) && isKind(value[0]);
    case RecordType.forward:
      return rest === 0 && value.length === 2;
    case RecordType.orphan:
      return rest === 8;
    case RecordType.expiry:
      return rest === 24;
    case RecordType.intent:
      return rest === 12;
    case RecordType.receipt:
      return rest === 16 && value.length >= 8;
    case RecordType.decision:
      return rest === 8 && value.length >= 8;
    case RecordType.snapshot:
      return rest === 8 && value.length >= 32;
    case RecordType.rollback:
      return rest === 4 && value.length === 24;
    case RecordType.account:
      return rest === 8 && value.length === ACCOUNT_BYTES;
    default:
      return false;
  }
}
