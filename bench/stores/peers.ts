/** The four peers as key stores, each in its fastest set-up that syncs every put. */

import { readFileSync } from 'node:fs';
import { open, readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { installAdvice, isInstalled, loadPeer } from '../harness/optional.js';
import { groupCommit, type Put } from './group-commit.js';
import type { KeyStoreOptions, OpenKeyStore } from './key-store.js';

/** One file a key. Callers whose renames are done share one sync of the directory. */
const files: OpenKeyStore = async (directory) => {
  const writeAtomically = loadPeer<(path: string, data: Buffer) => Promise<void>>('write-file-atomic');
  const handle = await open(directory, 'r');
  const syncDirectory = groupCommit(() => handle.sync());
  const pathOf = (key: string) => `${directory}/${encodeURIComponent(key)}`;
  const absent = (error: unknown) => {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
    return undefined;
  };
  return {
    async put(key, value) {
      await writeAtomically(pathOf(key), value);
      await syncDirectory(key, value);
    },
    get: (key) => readFile(pathOf(key)).catch(absent),
    getSync(key) {
      try {
        return readFileSync(pathOf(key));
      } catch (error) {
        return absent(error);
      }
    },
    async scan(after, limit) {
      // A name with a dot is a put under way: no key of a benchmark has one.
      const names = (await readdir(directory)).filter((name) => name > after && !name.includes('.'));
      return Promise.all(
        names
          .sort()
          .slice(0, limit)
          .map((name) => readFile(`${directory}/${name}`)),
      );
    },
    close: () => handle.close(),
  };
};

interface Lmdb {
  put(key: string, value: Buffer): Promise<boolean>;
  putSync(key: string, value: Buffer): void;
  getBinary(key: string): Buffer | undefined;
  getRange(options: object): Iterable<{ value: Buffer }>;
  close(): Promise<void>;
}

/** It batches by itself, and maps its file, so it has no cache to budget. */
const lmdb: OpenKeyStore = async (directory, { loneCaller }) => {
  // With overlappingSync a put would resolve before its sync.
  const options = { path: join(directory, 'data.mdb'), encoding: 'binary', overlappingSync: false, noMemInit: true };
  const db = loadPeer<{ open(options: object): Lmdb }>('lmdb').open(options);
  return {
    put: loneCaller ? async (key, value) => db.putSync(key, value) : (key, value) => db.put(key, value),
    putInGroup: (key, value) => db.put(key, value),
    getSync: (key) => db.getBinary(key),
    scan: async (start, limit) => Array.from(db.getRange({ start, limit, exclusiveStart: true }), ({ value }) => value),
    close: () => db.close(),
  };
};

interface Level {
  open(): Promise<void>;
  put(key: string, value: Buffer, options: object): Promise<void>;
  batch(operations: object[], options: object): Promise<void>;
  get(key: string): Promise<Buffer | undefined>;
  values(options: object): { all(): Promise<Buffer[]> };
  compactRange(start: string, end: string): Promise<void>;
  getSync(key: string): Buffer | undefined;
  close(): Promise<void>;
}

const leveldb: OpenKeyStore = async (directory, { cacheBytes, loneCaller }) => {
  const { ClassicLevel } = loadPeer<{ ClassicLevel: new (path: string, options: object) => Level }>('classic-level');
  const db = new ClassicLevel(directory, {
    valueEncoding: 'buffer',
    compression: false,
    cacheSize: cacheBytes,
    // Four times the default, on top of the cache budget: it puts off compaction.
    writeBufferSize: 16 * 2 ** 20,
  });
  await db.open();
  const synced = { sync: true };
  const commit = (puts: Put[]) =>
    db.batch(
      puts.map(({ key, value }) => ({ type: 'put', key, value })),
      synced,
    );
  return {
    put: loneCaller ? (key, value) => db.put(key, value, synced) : groupCommit(commit),
    putInGroup: groupCommit(commit),
    get: (key) => db.get(key),
    getSync: (key) => db.getSync(key),
    scan: (gt, limit) => db.values({ gt, limit }).all(),
    // No key is in the range, so this only writes the write buffer out.
    settle: () => db.compactRange('\0', '\0'),
    close: () => db.close(),
  };
};

interface Statement {
  run(...values: unknown[]): void;
  get(key: string): Buffer | undefined;
  all(...values: unknown[]): Buffer[];
  pluck(): Statement;
}

interface Sqlite {
  exec(sql: string): void;
  prepare(sql: string): Statement;
  transaction(work: (puts: Put[]) => void): (puts: Put[]) => void;
  close(): void;
}

/**
 * The fastest of the settings tried. Groups gain from a log as long as bladefs's journal, and from large pages once a
 * value outgrows a small one. A lone caller gains from small pages, and from a short log that is soon overwritten.
 */
function sqliteLayout({ loneCaller, valueBytes }: KeyStoreOptions): string {
  const pageBytes = valueBytes >= (loneCaller ? 2 ** 20 : 4096) ? 65536 : 4096;
  const logBytes = (loneCaller ? 4 : 16) * 2 ** 20;
  return `PRAGMA page_size = ${pageBytes}; PRAGMA wal_autocheckpoint = ${logBytes / pageBytes};`;
}

const sqlite: OpenKeyStore = async (directory, options) => {
  const { cacheBytes, loneCaller } = options;
  const db = new (loadPeer<new (path: string) => Sqlite>('better-sqlite3'))(join(directory, 'data.db'));
  // Exclusive locking spares a file lock for each statement; bladefs holds its store alone too.
  db.exec(`${sqliteLayout(options)}
    PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    PRAGMA cache_size = -${Math.ceil(cacheBytes / 1024)}; PRAGMA mmap_size = ${2 ** 31};
    CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value BLOB)`);
  const insert = db.prepare('INSERT OR REPLACE INTO entries VALUES (?, ?)');
  const select = db.prepare('SELECT value FROM entries WHERE key = ?').pluck();
  const range = db.prepare('SELECT value FROM entries WHERE key > ? ORDER BY key LIMIT ?').pluck();
  const commit = db.transaction((puts) => {
    for (const { key, value } of puts) insert.run(key, value);
  });
  return {
    put: loneCaller ? async (key, value) => insert.run(key, value) : groupCommit(commit),
    putInGroup: groupCommit(commit),
    getSync: (key) => select.get(key),
    scan: async (after, limit) => range.all(after, limit),
    settle: () => db.exec('PRAGMA wal_checkpoint'),
    close: async () => void db.close(),
  };
};

export const PEERS = { files, lmdb, leveldb, sqlite };

export type PeerName = keyof typeof PEERS;

const PACKAGES = { files: 'write-file-atomic', lmdb: 'lmdb', leveldb: 'classic-level', sqlite: 'better-sqlite3' };

/** How to install a peer, if it is missing. */
export function missingPeer(peer: PeerName): string | undefined {
  return isInstalled(PACKAGES[peer]) ? undefined : installAdvice(PACKAGES[peer]);
}

const reported = new Set<PeerName>();

/** Whether a peer can run. One that cannot is reported, once. */
export function hasPeer(peer: PeerName): boolean {
  const advice = missingPeer(peer);
  if (advice !== undefined && !reported.has(peer)) console.error(`${peer} is left out: ${advice}`);
  reported.add(peer);
  return advice === undefined;
}
