/**
 * The names and inodes that prepared transactions have locked. What one has only read is shared: others may read it too.
 *
 * Nothing waits here. A request that meets a lock is `BLOCKED` before it has changed anything, and is offered again
 * later; a transaction that meets one is refused and retried by its client, so there can be no deadlock.
 */

import type { ByteString } from '../../base/bytes.js';
import { assert, coded } from '../../base/errors.js';
import { Header } from '../../cache/arena.js';
import type { BlockCache } from '../../cache/cache.js';
import { inodeLockIndex, nameLockIndex } from '../../lookup/lock-counts.js';

export const BLOCKED = Symbol('blocked');

export const lockedOut = (): Error => coded('EAGAIN', 'another transaction has locked the name or the file');

export interface LockSet {
  names: { dir: number; name: ByteString }[];
  inodes: number[];
  /** The empty name stands for the inode itself, and so for every name in a directory. */
  shared?: { ino: number; name: ByteString }[];
  /** Set while the coordinator is out of service: requests then fail with it, and do not wait. */
  stuck?: Error;
}

export class Locks {
  readonly #cache: BlockCache;
  readonly #frozen: ReadonlyMap<number, unknown>;
  readonly #names = new Map<number, Map<ByteString, LockSet>>();
  readonly #inodes = new Map<number, LockSet>();
  readonly #shared = new Map<number, Map<ByteString, LockSet[]>>();
  #count = 0;
  /** The sets that hide something from readers. */
  #hiding = 0;

  constructor(cache: BlockCache, frozen: ReadonlyMap<number, unknown>) {
    this.#cache = cache;
    this.#frozen = frozen;
    cache.arena.header[Header.lockSets] = 0;
    cache.arena.lockCounts.fill(0);
  }

  add(locks: LockSet): void {
    for (const ino of locks.inodes) this.#inodes.set(ino, locks);
    for (const { dir, name } of locks.names) {
      const names = this.#names.get(dir) ?? new Map<ByteString, LockSet>();
      assert((names.get(name) ?? locks) === locks, 'a name is locked by one transaction');
      this.#names.set(dir, names.set(name, locks));
    }
    for (const { ino, name } of locks.shared ?? []) {
      const names = this.#shared.get(ino) ?? new Map<ByteString, LockSet[]>();
      const holders = names.get(name) ?? [];
      holders.push(locks);
      this.#shared.set(ino, names.set(name, holders));
    }
    this.#publish(locks, 1);
  }

  remove(locks: LockSet): void {
    for (const ino of locks.inodes) this.#inodes.delete(ino);
    for (const { dir, name } of locks.names) {
      const names = this.#names.get(dir);
      names?.delete(name);
      if (names?.size === 0) this.#names.delete(dir);
    }
    for (const { ino, name } of locks.shared ?? []) {
      const names = this.#shared.get(ino)!;
      const holders = names.get(name)!;
      holders.splice(holders.lastIndexOf(locks), 1);
      if (holders.length === 0) names.delete(name);
      if (names.size === 0) this.#shared.delete(ino);
    }
    this.#publish(locks, -1);
    assert(this.#count > 0 || this.#names.size + this.#inodes.size === 0, 'a lock ends with its transaction');
  }

  get any(): boolean {
    return this.#count > 0;
  }

  isLocked(ino: number): boolean {
    return this.#inodes.has(ino) || this.#shared.has(ino);
  }

  hasNamesIn(dir: number): boolean {
    return this.#names.has(dir);
  }

  readInode(ino: number): void {
    if (this.#count > 0) refuse(this.#inodes.get(ino));
  }

  readName(dir: number, name: ByteString): void {
    if (this.#count > 0) refuse(this.#inodes.get(dir) ?? this.#names.get(dir)?.get(name));
  }

  readDirectory(dir: number): void {
    if (this.#count > 0) refuse(this.#inodes.get(dir) ?? this.#names.get(dir)?.values().next().value);
  }

  changeInode(ino: number): void {
    this.readInode(ino);
    if (this.#shared.size > 0) refuse(this.#shared.get(ino)?.get('')?.[0]);
    if (this.#frozen.size > 0 && this.#frozen.has(ino)) throw BLOCKED;
  }

  changeName(dir: number, name: ByteString): void {
    this.changeInode(dir);
    this.readName(dir, name);
    if (this.#shared.size > 0) refuse(this.#shared.get(dir)?.get(name)?.[0]);
  }

  /** For an inode that is to leave the partition, or a directory that is to lose its name. */
  removeInode(ino: number): void {
    this.readDirectory(ino);
    refuse(this.#shared.get(ino)?.values().next().value?.[0]);
  }

  #publish({ names, inodes }: LockSet, change: number): void {
    const { arena } = this.#cache;
    this.#count += change;
    if (names.length + inodes.length === 0) return;
    this.#hiding += change;
    this.#cache.beginChange();
    arena.header[Header.lockSets] = this.#hiding;
    for (const ino of inodes) arena.lockCounts[inodeLockIndex(ino)] += change;
    for (const { dir, name } of names) {
      arena.lockCounts[nameLockIndex(dir, name)] += change;
      arena.lockCounts[nameLockIndex(dir, '')] += change;
    }
    // Readers remember directories, and one of those may be what is locked.
    arena.endEpoch();
  }
}

function refuse(holder: LockSet | undefined): void {
  if (holder !== undefined) throw holder.stuck ?? BLOCKED;
}
