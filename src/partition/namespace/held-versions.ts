/**
 * Keeps one version of a file readable while the file changes, for a stream that must not see two.
 *
 * It lives in memory alone: it has the inode as it was, the maps of the windows changed since, and a claim on the
 * blocks freed since.
 */
import type { Inode } from '../../protocol/nodes.js';
import type { Storage } from '../storage/storage.js';

/** An inode with the rest of its record: its inline bytes, or the map of its first window. */
export interface StoredInode {
  readonly ino: number;
  inode: Inode;
  body: Uint8Array;
}

export interface Snapshot {
  readonly file: StoredInode;
  readonly windows: Map<number, Int32Array>;
  readers: number;
}

interface Watched {
  snapshots: Snapshot[];
  /** Pairs of start and count. */
  keptRuns: number[];
}

export class Snapshots {
  readonly #storage: Storage;
  readonly #files = new Map<number, Watched>();

  constructor(storage: Storage) {
    this.#storage = storage;
  }

  of(ino: number): Watched | undefined {
    return this.#files.size === 0 ? undefined : this.#files.get(ino);
  }

  find(ino: number, version: number): Snapshot | undefined {
    return this.of(ino)?.snapshots.find(({ file }) => file.inode.version === version);
  }

  /** Takes over `file`, which the caller must not change. */
  take(file: StoredInode): void {
    const same = this.find(file.ino, file.inode.version);
    if (same !== undefined) {
      same.readers++;
      return;
    }
    const watched = this.of(file.ino) ?? { snapshots: [], keptRuns: [] };
    watched.snapshots.push({ file, windows: new Map(), readers: 1 });
    this.#files.set(file.ino, watched);
  }

  release(ino: number, version: number): void {
    const watched = this.of(ino);
    const snapshot = this.find(ino, version);
    if (watched === undefined || snapshot === undefined || --snapshot.readers > 0) return;
    watched.snapshots.splice(watched.snapshots.indexOf(snapshot), 1);
    if (watched.snapshots.length > 0) return;
    this.#files.delete(ino);
    const { keptRuns } = watched;
    for (let i = 0; i < keptRuns.length; i += 2) this.#storage.retire(keptRuns[i], keptRuns[i + 1]);
  }
}
