/** The life of inodes and names: making, saving, linking, and freeing those that nothing reaches any more. */
import { LRUCache } from 'lru-cache';
import { type ByteString, copyBytes, NO_BYTES, ownedCopy, readByteString, writeByteString } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { PIECE_BYTES } from '../../base/limits.js';
import {
  attributeBytes,
  entryBytes,
  INLINE_BYTES,
  numberFrom,
  PREFIX_BYTES,
  RecordKey,
  RecordType,
  readEntry,
  readInode,
  writeEntry,
  writeInode,
} from '../../format/records.js';
import type { Queries } from '../../lookup/queries.js';
import { type Entry, type Inode, InodeFlag, Kind } from '../../protocol/nodes.js';
import { hasAccounts } from '../../qos/policy.js';
import type { Quotas } from '../quotas/quotas.js';
import type { Storage } from '../storage/storage.js';
import type { Locks } from '../txn/locks.js';
import type { Contents } from './contents.js';
import type { StoredInode } from './held-versions.js';
import type { Holds } from './holds.js';

export interface Owner {
  uid: number;
  gid: number;
}

const CACHED_DIRECTORIES = 1024;
/** A file of more windows is freed in the background, this many at a time. */
const SLICE_WINDOWS = 32;
const SLICE_RECORDS = 256;

export function newInode(kind: Kind, mode: number, policy: ByteString, nowMs: number, owner: Owner): Inode {
  return {
    kind,
    flags: 0,
    mode: mode & 0o7777,
    nlink: 1,
    subdirectories: 0,
    shards: 0,
    uid: owner.uid,
    gid: owner.gid,
    size: 0,
    blocks: 0,
    atimeMs: nowMs,
    mtimeMs: nowMs,
    ctimeMs: nowMs,
    birthtimeMs: nowMs,
    version: 0,
    policy,
  };
}

export class Inodes {
  /** Inodes without a name. */
  readonly orphans = new Set<number>();
  /** Those of them that may be free to go. */
  readonly reapable = new Set<number>();
  /** No name expires before this. */
  nextExpiryMs = 0;
  readonly #storage: Storage;
  readonly #queries: Queries;
  readonly #contents: Contents;
  readonly #holds: Holds;
  readonly #locks: Locks;
  readonly #quotas: Quotas;
  readonly #key = new RecordKey();
  readonly #prefix = new RecordKey();
  readonly #directories = new LRUCache<number, StoredInode>({ max: CACHED_DIRECTORIES });

  constructor(storage: Storage, queries: Queries, contents: Contents, holds: Holds, locks: Locks, quotas: Quotas) {
    this.#quotas = quotas;
    this.#storage = storage;
    this.#queries = queries;
    this.#contents = contents;
    this.#holds = holds;
    this.#locks = locks;
    queries.scan(this.#prefix.start(0, RecordType.orphan), (key) => {
      const ino = queries.tree.view.getFloat64(key + PREFIX_BYTES);
      this.orphans.add(ino);
      this.reapable.add(ino);
      return true;
    });
  }

  newNumber(): number {
    return numberFrom(this.#storage.counters.takeSerials(1), this.#queries.partition);
  }

  load(ino: number, at: number = this.#queries.requireInode(ino)): StoredInode {
    const queries = this.#queries;
    const { bytes, view } = queries.tree;
    const body = queries.firstWindow(at);
    const length = queries.windowBytes;
    return { ino, inode: readInode(bytes, view, at), body: length === 0 ? NO_BYTES : ownedCopy(bytes, body, length) };
  }

  find(ino: number): StoredInode | undefined {
    const at = this.#queries.findInode(ino);
    return at < 0 ? undefined : this.load(ino, at);
  }

  /** A directory that can take names. */
  directory(ino: number): StoredInode {
    let directory = this.#directories.get(ino);
    if (directory === undefined) {
      directory = this.load(ino);
      if (directory.inode.kind !== Kind.directory) throw coded('ENOTDIR', 'not a directory');
      this.#directories.set(ino, directory);
    }
    const { nlink, flags } = directory.inode;
    if (nlink === 0 && !(flags & InodeFlag.staged)) throw coded('ENOENT', 'the directory has been removed');
    return directory;
  }

  save(file: StoredInode): void {
    const storage = this.#storage;
    const { inode, body } = file;
    if (hasAccounts(inode.policy)) this.#quotas.noteChange(file.ino, this.#stored(file.ino), inode);
    const key = this.#key.start(file.ino, RecordType.inode);
    const length = attributeBytes(inode) + body.length;
    const at = storage.beginPut(key, length);
    writeInode(storage.body.bytes, storage.body.view, at, inode);
    copyBytes(storage.body.bytes, at + length - body.length, body, 0, body.length);
    storage.endPut(key, at, length);
    if (inode.kind === Kind.directory && this.#directories.get(file.ino) !== file) this.#directories.delete(file.ino);
  }

  setMetadata({ ino, inode }: StoredInode, metadata: ByteString): void {
    if (inode.flags & InodeFlag.metadata) this.#storage.deleteChunks(this.#key.start(ino, RecordType.metadata));
    inode.flags &= ~InodeFlag.metadata;
    if (metadata === '') return;
    inode.flags |= InodeFlag.metadata;
    this.#storage.putChunks(this.#key.start(ino, RecordType.metadata), Buffer.from(metadata, 'latin1'));
  }

  /** Points a name at `entry` in place of `before`, and keeps the directory's times and counts. */
  setEntry(dir: number, name: ByteString, before: Entry | undefined, entry: Entry | undefined, nowMs: number): void {
    if (before !== undefined && before.expiresAtMs !== 0) this.#storage.delete(this.expiryKey(dir, before));
    if (entry === undefined) this.#storage.delete(this.#key.start(dir, RecordType.entry).name(name));
    else this.putEntry(dir, name, entry);
    if (before?.kind === Kind.directory) this.#storage.cache.arena.endEpoch();

    const directory = this.directory(dir);
    const { inode } = directory;
    const change = Number(entry?.kind === Kind.directory) - Number(before?.kind === Kind.directory);
    if (change === 0 && inode.mtimeMs === nowMs && inode.ctimeMs === nowMs) return;
    inode.subdirectories += change;
    inode.mtimeMs = inode.ctimeMs = nowMs;
    this.save(directory);
  }

  putEntry(dir: number, name: ByteString, entry: Entry, expires = true): void {
    const storage = this.#storage;
    let key = this.#key.start(dir, RecordType.entry).name(name);
    let at = storage.beginPut(key, entryBytes(entry));
    writeEntry(storage.body.view, at, entry);
    storage.endPut(key, at, entryBytes(entry));
    if (entry.expiresAtMs === 0 || !expires) return;
    key = this.expiryKey(dir, entry);
    at = storage.beginPut(key, name.length);
    writeByteString(storage.body.bytes, at, name);
    storage.endPut(key, at, name.length);
    this.nextExpiryMs = Math.min(this.nextExpiryMs, entry.expiresAtMs);
  }

  expiryKey(dir: number, { expiresAtMs, ino }: Pick<Entry, 'expiresAtMs' | 'ino'>): RecordKey {
    return this.#key.start(0, RecordType.expiry).number(expiresAtMs).number(dir).number(ino);
  }

  /** Counts one name fewer. */
  unlink(file: StoredInode, nowMs: number): void {
    const { ino, inode } = file;
    inode.nlink--;
    inode.ctimeMs = nowMs;
    if (inode.nlink === 0 && !this.#holds.has(ino) && inode.size <= SLICE_WINDOWS * PIECE_BYTES) {
      this.#free(file, Number.POSITIVE_INFINITY);
      return;
    }
    this.save(file);
    if (inode.nlink === 0) this.setOrphan(ino, true);
  }

  setOrphan(ino: number, orphan: boolean): void {
    if (this.orphans.has(ino) === orphan) return;
    const key = this.#key.start(0, RecordType.orphan).number(ino);
    if (orphan) {
      this.#storage.put(key, NO_BYTES);
      this.orphans.add(ino);
      this.reapable.add(ino);
    } else {
      this.#storage.delete(key);
      this.orphans.delete(ino);
      this.reapable.delete(ino);
    }
  }

  /** Call it when a hold or a lock on an inode has ended. */
  reconsider(ino: number): void {
    if (this.orphans.has(ino)) this.reapable.add(ino);
  }

  /** Frees a slice of some orphan that nobody holds. */
  reap(): void {
    for (const ino of this.reapable) {
      this.reapable.delete(ino);
      if (this.#holds.has(ino) || this.#locks.isLocked(ino)) continue;
      const file = this.load(ino);
      if (this.#moveEntries(ino, undefined, SLICE_RECORDS) && this.#free(file, SLICE_WINDOWS)) return;
      this.save(file);
      this.reapable.add(ino);
      return;
    }
  }

  /** Removes every record of an inode, whatever names it has. The inodes that a directory's names point to stay. */
  erase(file: StoredInode): void {
    this.#moveEntries(file.ino, undefined, Number.POSITIVE_INFINITY);
    this.#free(file, Number.POSITIVE_INFINITY);
    if (file.inode.kind === Kind.directory) this.#storage.cache.arena.endEpoch();
  }

  /** Gives the records of `file` another number, and `inode` for attributes. */
  renumber(file: StoredInode, ino: number, inode: Inode): void {
    this.#contents.units.release(file.ino);
    this.#moveEntries(file.ino, ino, Number.POSITIVE_INFINITY);
    for (const type of [RecordType.metadata, RecordType.window]) {
      this.#drain(file.ino, type, Number.POSITIVE_INFINITY, (rest, value) => {
        this.#storage.put(this.#key.start(ino, type).name(rest), value);
      });
    }
    this.#remove(file);
    const flags = (inode.flags & ~InodeFlag.metadata) | (file.inode.flags & InodeFlag.metadata);
    this.save({ ino, inode: { ...inode, flags, size: file.inode.size, blocks: file.inode.blocks }, body: file.body });
    this.setOrphan(ino, inode.nlink === 0);
  }

  /** The bytes in the tree of all an inode's records. */
  recordBytes(ino: number): number {
    let total = 0;
    const prefix = this.#prefix.start(ino, 0);
    prefix.length--;
    this.#queries.scan(prefix, (_key, keyLength, _value, valueLength) => {
      total += keyLength + valueLength;
      return true;
    });
    return total;
  }

  #free(file: StoredInode, maxWindows: number): boolean {
    if (file.inode.size > INLINE_BYTES && !this.#contents.freeFrom(file, 0, maxWindows)) return false;
    this.setMetadata(file, '');
    this.#remove(file);
    return true;
  }

  /** The attributes as they were last saved. */
  #stored(ino: number): Inode | undefined {
    const { tree } = this.#queries;
    const at = this.#queries.findInode(ino);
    return at < 0 ? undefined : readInode(tree.bytes, tree.view, at);
  }

  #remove({ ino, inode }: StoredInode): void {
    if (hasAccounts(inode.policy)) this.#quotas.noteChange(ino, this.#stored(ino), undefined);
    this.#storage.delete(this.#key.start(ino, RecordType.inode));
    this.#directories.delete(ino);
    this.setOrphan(ino, false);
  }

  /** Takes the names out of a directory, and puts them in `to` if that is given. */
  #moveEntries(dir: number, to: number | undefined, limit: number): boolean {
    return this.#drain(dir, RecordType.entry, limit, (name, value) => {
      const entry = readEntry(new DataView(value.buffer, value.byteOffset), 0, value.length);
      if (entry.expiresAtMs !== 0) this.#storage.delete(this.expiryKey(dir, entry));
      if (to !== undefined) this.putEntry(to, name, entry);
    });
  }

  /** Deletes an inode's records of one type, showing each to `take`. False if it stopped at `limit`. */
  #drain(ino: number, type: number, limit: number, take: (rest: ByteString, value: Buffer) => void): boolean {
    const { bytes } = this.#queries.tree;
    for (let done = 0; done < limit; done += SLICE_RECORDS) {
      const records: [ByteString, Buffer][] = [];
      this.#queries.scan(this.#prefix.start(ino, type), (key, keyLength, value, valueLength) => {
        const rest = readByteString(bytes, key + PREFIX_BYTES, keyLength - PREFIX_BYTES);
        return records.push([rest, ownedCopy(bytes, value, valueLength)]) < SLICE_RECORDS;
      });
      for (const [rest, value] of records) {
        this.#storage.delete(this.#key.start(ino, type).name(rest));
        take(rest, value);
      }
      if (records.length < SLICE_RECORDS) return true;
    }
    return false;
  }
}
