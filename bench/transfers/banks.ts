/** Accounts in bladefs, LMDB and SQLite, each in its fastest set-up that syncs every transfer. A balance is decimal text. */

import { join } from 'node:path';
import { loadPeer } from '../harness/optional.js';
import { drive } from '../harness/workload.js';
import { openStore, partitionName } from '../stores/bladefs.js';

export type BankKind = 'one' | 'spread' | 'crossing' | 'lmdb' | 'sqlite';

/** Accounts are given by their places among the keys. */
export interface Bank {
  fill(balance: number): Promise<unknown>;
  transfer(from: number, to: number, amount: number): Promise<unknown>;
  balance(account: number): number;
  close(): Promise<unknown>;
}

async function bladefs(kind: BankKind, directory: string, keys: string[], cacheBytes: number): Promise<Bank> {
  const store = await openStore(directory, { partitions: kind === 'one' ? 1 : 2, cacheBytes });
  const names = kind === 'crossing' ? ['even', 'odd'] : ['accounts', 'accounts'];
  const buckets = [];
  for (const [index, name] of names.entries()) {
    const place = kind === 'crossing' ? { partition: partitionName(index) } : { spread: kind === 'spread' };
    buckets.push(await store.bucket(name, place));
  }
  const [even, odd] = buckets;
  const bucketOf = (account: number) => (account % 2 === 0 ? even : odd);
  return {
    fill: (balance) =>
      drive({ callers: 1024, count: keys.length }, (account) => bucketOf(account).put(keys[account], String(balance))),
    transfer: (from, to, amount) =>
      store.transaction(async (tx) => {
        const source = await tx.bucket(names[from % 2]);
        const target = kind === 'crossing' ? await tx.bucket(names[to % 2]) : source;
        const had = Number((await source.get(keys[from]))!.toString());
        const has = Number((await target.get(keys[to]))!.toString());
        await source.put(keys[from], String(had - amount));
        await target.put(keys[to], String(has + amount));
      }),
    balance: (account) => Number(bucketOf(account).getSync(keys[account])),
    close: () => store.close(),
  };
}

interface Lmdb {
  transaction(work: () => void): Promise<unknown>;
  get(key: string): string;
  put(key: string, value: string): unknown;
  close(): Promise<void>;
}

/** It runs all the transactions that are waiting in one of its own. */
function lmdb(directory: string, keys: string[]): Bank {
  // With overlappingSync a transaction would resolve before its sync.
  const options = { path: join(directory, 'data.mdb'), encoding: 'string', overlappingSync: false, noMemInit: true };
  const db = loadPeer<{ open(options: object): Lmdb }>('lmdb').open(options);
  return {
    fill: (balance) =>
      db.transaction(() => {
        for (const key of keys) db.put(key, String(balance));
      }),
    transfer: (from, to, amount) =>
      db.transaction(() => {
        const had = Number(db.get(keys[from]));
        const has = Number(db.get(keys[to]));
        db.put(keys[from], String(had - amount));
        db.put(keys[to], String(has + amount));
      }),
    balance: (account) => Number(db.get(keys[account])),
    close: () => db.close(),
  };
}

interface Statement {
  run(...values: unknown[]): void;
  get(key: string): string;
  pluck(): Statement;
}

interface Sqlite {
  exec(sql: string): void;
  prepare(sql: string): Statement;
  transaction<T>(work: (items: T[]) => void): (items: T[]) => void;
  close(): void;
}

/** All the transfers of one turn of the event loop share a transaction, and so a sync. */
function sqlite(directory: string, keys: string[], cacheBytes: number): Bank {
  const db = new (loadPeer<new (path: string) => Sqlite>('better-sqlite3'))(join(directory, 'data.db'));
  db.exec(`PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    PRAGMA cache_size = -${Math.ceil(cacheBytes / 1024)};
    CREATE TABLE IF NOT EXISTS accounts (key TEXT PRIMARY KEY, balance TEXT) WITHOUT ROWID`);
  const insert = db.prepare('INSERT INTO accounts VALUES (?, ?)');
  const update = db.prepare('UPDATE accounts SET balance = ? WHERE key = ?');
  const select = db.prepare('SELECT balance FROM accounts WHERE key = ?').pluck();
  const commit = db.transaction<[number, number, number]>((transfers) => {
    for (const [from, to, amount] of transfers) {
      const had = Number(select.get(keys[from]));
      const has = Number(select.get(keys[to]));
      update.run(String(had - amount), keys[from]);
      update.run(String(has + amount), keys[to]);
    }
  });
  const waiting: [number, number, number][] = [];
  let committed: Promise<void> | undefined;
  return {
    async fill(balance) {
      db.transaction<string>((all) => {
        for (const key of all) insert.run(key, String(balance));
      })(keys);
    },
    transfer(from, to, amount) {
      if (waiting.push([from, to, amount]) === 1)
        committed = new Promise(setImmediate).then(() => commit(waiting.splice(0)));
      return committed!;
    },
    balance: (account) => Number(select.get(keys[account])),
    close: async () => db.close(),
  };
}

export async function openBank(kind: BankKind, directory: string, keys: string[], cacheBytes: number): Promise<Bank> {
  if (kind === 'lmdb') return lmdb(directory, keys);
  return kind === 'sqlite' ? sqlite(directory, keys, cacheBytes) : bladefs(kind, directory, keys, cacheBytes);
}
