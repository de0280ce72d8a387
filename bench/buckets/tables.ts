/** One table of keys in bladefs, LMDB, LevelDB and SQLite, each with its fastest way to count durably and to scan. */

import { join } from 'node:path';
import { loadPeer } from '../harness/optional.js';
import { openStore } from '../stores/bladefs.js';
import { groupCommit, type Put } from '../stores/group-commit.js';

type Visit = (key: string, value: Buffer) => void;

export interface Table {
  /** Need not be synced. */
  putAll(puts: Put[]): unknown;
  /** Finishes deferred work, such as a checkpoint. */
  settle?(): unknown;
  /** Reads a decimal number, adds one, and resolves when that is on disk. */
  increment(key: string): Promise<unknown>;
  getSync(key: string): Buffer | undefined;
  /** Visits every key in order, with a value that the visitor could keep. */
  scan(visit: Visit): unknown;
  close(): unknown;
}

export interface TableOptions {
  partitions: number;
  cache: number;
}

const NO_VALUE = Buffer.alloc(0);
const incremented = (value: Buffer | undefined): Buffer => Buffer.from(String(Number(value ?? 0) + 1));

async function bladefs(directory: string, { partitions, cache }: TableOptions): Promise<Table> {
  const store = await openStore(directory, { partitions, cacheBytes: cache });
  const bucket = await store.bucket('bench', { spread: partitions > 1 });
  return {
    putAll: (puts) => Promise.all(puts.map(({ key, value }) => bucket.put(key, value, { durability: 'written' }))),
    settle: () => store.checkpoint(),
    increment: (key) => bucket.update(key, incremented),
    getSync: (key) => bucket.getSync(key),
    async scan(visit) {
      for await (const { key, value } of bucket.list({ values: true })) visit(key, value);
    },
    close: () => store.close(),
  };
}

interface Lmdb {
  transaction(work: () => void): Promise<unknown>;
  getBinary(key: string): Buffer | undefined;
  put(key: string, value: Buffer): unknown;
  getRange(): Iterable<Put>;
  close(): Promise<void>;
}

async function lmdb(directory: string): Promise<Table> {
  // With overlappingSync a transaction would resolve before its sync.
  const options = { path: join(directory, 'data.mdb'), encoding: 'binary', overlappingSync: false, noMemInit: true };
  const db = loadPeer<{ open(options: object): Lmdb }>('lmdb').open(options);
  return {
    putAll: (puts) => Promise.all(puts.map(({ key, value }) => db.put(key, value))),
    increment: (key) => db.transaction(() => void db.put(key, incremented(db.getBinary(key)))),
    getSync: (key) => db.getBinary(key),
    scan(visit) {
      for (const { key, value } of db.getRange()) visit(key, value);
    },
    close: () => db.close(),
  };
}

interface Level {
  open(): Promise<void>;
  put(key: string, value: Buffer, options: object): Promise<void>;
  batch(operations: object[]): Promise<void>;
  getSync(key: string): Buffer | undefined;
  compactRange(start: string, end: string): Promise<void>;
  iterator(options: object): { nextv(count: number): Promise<[string, Buffer][]>; close(): Promise<void> };
  close(): Promise<void>;
}

/** It has no transactions, so the increments that wait are added up here and written as one. */
async function leveldb(directory: string, { cache }: TableOptions): Promise<Table> {
  const { ClassicLevel } = loadPeer<{ ClassicLevel: new (path: string, options: object) => Level }>('classic-level');
  const db = new ClassicLevel(directory, { valueEncoding: 'buffer', compression: false, cacheSize: cache });
  await db.open();
  const add = groupCommit((puts) => {
    const [{ key }] = puts;
    return db.put(key, puts.reduce<Buffer | undefined>(incremented, db.getSync(key))!, { sync: true });
  });
  return {
    putAll: (puts) => db.batch(puts.map((put) => ({ type: 'put', ...put }))),
    settle: () => db.compactRange('\0', '\x7f'),
    increment: (key) => add(key, NO_VALUE),
    getSync: (key) => db.getSync(key),
    async scan(visit) {
      const iterator = db.iterator({ highWaterMarkBytes: 256 * 1024, fillCache: true });
      for (let entries = await iterator.nextv(1000); entries.length > 0; entries = await iterator.nextv(1000))
        for (const [key, value] of entries) visit(key, value);
      await iterator.close();
    },
    close: () => db.close(),
  };
}

interface Statement {
  run(...values: unknown[]): void;
  get(key: string): Buffer | undefined;
  iterate(): Iterable<[string, Buffer]>;
  pluck(): Statement;
  raw(): Statement;
}

interface Sqlite {
  exec(sql: string): void;
  prepare(sql: string): Statement;
  transaction(work: (puts: Put[]) => void): (puts: Put[]) => void;
  close(): void;
}

async function sqlite(directory: string, { cache }: TableOptions): Promise<Table> {
  const db = new (loadPeer<new (path: string) => Sqlite>('better-sqlite3'))(join(directory, 'data.db'));
  db.exec(`PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    PRAGMA cache_size = -${Math.ceil(cache / 1024)}; PRAGMA mmap_size = ${2 ** 31};
    CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value BLOB) WITHOUT ROWID`);
  const insert = db.prepare('INSERT OR REPLACE INTO entries VALUES (?, ?)');
  const select = db.prepare('SELECT value FROM entries WHERE key = ?').pluck();
  const all = db.prepare('SELECT key, value FROM entries ORDER BY key').raw();
  const add = groupCommit(
    db.transaction((puts) => {
      for (const { key } of puts) insert.run(key, incremented(select.get(key)));
    }),
  );
  return {
    putAll: db.transaction((puts) => {
      for (const { key, value } of puts) insert.run(key, value);
    }),
    settle: () => db.exec('PRAGMA wal_checkpoint'),
    increment: (key) => add(key, NO_VALUE),
    getSync: (key) => select.get(key),
    scan(visit) {
      for (const [key, value] of all.iterate()) visit(key, value);
    },
    close: () => db.close(),
  };
}

export const TABLES = { bladefs, lmdb, leveldb, sqlite };

export type TableKind = keyof typeof TABLES;
