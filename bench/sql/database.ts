/** A synchronous SQLite connection whose files live on a given file system. */

import { coded } from '#dist/base/errors.js';
import type { FileSystem } from '../stores/mount.js';
import { type Engine, loadEngine, type Pointer, SQLITE } from './engine.js';
import { FileSystemVfs, type VfsOptions } from './vfs.js';

export type SqlValue = number | string | null;

export interface DatabaseOptions extends VfsOptions {
  journal: 'wal' | 'delete' | 'off';
  /** SQLite's own page cache. Default: 2 MiB. */
  cacheBytes?: number;
}

export class Database {
  readonly #engine: Engine;
  readonly #vfs: FileSystemVfs;
  readonly #statements = new Map<string, Pointer>();
  /** Four bytes for the calls that hand back a pointer. */
  readonly #out: Pointer;
  readonly #db: Pointer;

  /** Every commit is synced, except with the journal off. */
  static async open(fs: FileSystem, path: string, options: DatabaseOptions): Promise<Database> {
    const { journal, cacheBytes = 2 * 2 ** 20 } = options;
    const engine = await loadEngine();
    const database = new Database(engine, new FileSystemVfs(engine, fs, options), path);
    // Without shared memory a write-ahead log needs the exclusive mode. A rollback journal would be kept by that
    // mode, so it goes without, and is created and deleted for every commit.
    database.exec(`PRAGMA locking_mode = ${journal === 'delete' ? 'NORMAL' : 'EXCLUSIVE'};
      PRAGMA journal_mode = ${journal}; PRAGMA synchronous = ${journal === 'off' ? 'OFF' : 'EXTRA'};
      PRAGMA temp_store = MEMORY; PRAGMA cache_size = -${Math.ceil(cacheBytes / 1024)}`);
    return database;
  }

  private constructor(engine: Engine, vfs: FileSystemVfs, path: string) {
    this.#engine = engine;
    this.#vfs = vfs;
    this.#out = engine._sqlite3_malloc(4);
    engine.vfs_register(vfs, true);
    const status = this.#withText(path, (text) => engine._sqlite3_open(text, this.#out));
    this.#db = engine.HEAP32[this.#out >> 2];
    this.#check(status);
  }

  /** Runs a script. */
  exec(sql: string): void {
    this.#check(this.#withText(sql, (text) => this.#engine._sqlite3_exec(this.#db, text, 0, 0, 0)));
  }

  /** Runs one statement, which stays prepared, and gives its rows. Integers come back as doubles. */
  run(sql: string, ...values: Array<number | string>): SqlValue[][] {
    const engine = this.#engine;
    const statement = this.#statements.get(sql) ?? this.#prepare(sql);
    for (const [index, value] of values.entries()) this.#check(this.#bind(statement, index + 1, value));
    const rows: SqlValue[][] = [];
    while (engine._sqlite3_step(statement) === SQLITE.row) {
      const length = engine._sqlite3_column_count(statement);
      rows.push(Array.from({ length }, (_, column) => this.#column(statement, column)));
    }
    // A reset gives the error that ended the steps, if one did.
    this.#check(engine._sqlite3_reset(statement));
    return rows;
  }

  insert(table: string, ...values: Array<number | string>): void {
    this.run(`INSERT INTO ${table} VALUES (?${', ?'.repeat(values.length - 1)})`, ...values);
  }

  transaction<T>(work: () => T): T {
    this.run('BEGIN');
    const outcome = work();
    this.run('COMMIT');
    return outcome;
  }

  close(): void {
    for (const statement of this.#statements.values()) this.#engine._sqlite3_finalize(statement);
    this.#check(this.#engine._sqlite3_close(this.#db));
  }

  #prepare(sql: string): Pointer {
    this.#check(this.#withText(sql, (text) => this.#engine._sqlite3_prepare_v2(this.#db, text, -1, this.#out, 0)));
    const statement = this.#engine.HEAP32[this.#out >> 2];
    this.#statements.set(sql, statement);
    return statement;
  }

  #bind(statement: Pointer, index: number, value: number | string): number {
    const engine = this.#engine;
    if (typeof value === 'string') {
      return this.#withText(value, (text) => engine._sqlite3_bind_text(statement, index, text, -1, -1));
    }
    if (value === (value | 0)) return engine._sqlite3_bind_int(statement, index, value);
    return engine._sqlite3_bind_double(statement, index, value);
  }

  #column(statement: Pointer, column: number): SqlValue {
    const engine = this.#engine;
    const type = engine._sqlite3_column_type(statement, column);
    if (type === SQLITE.typeNull) return null;
    if (type === SQLITE.typeText) return engine.UTF8ToString(engine._sqlite3_column_text(statement, column));
    return engine._sqlite3_column_double(statement, column);
  }

  #withText(text: string, call: (text: Pointer) => number): number {
    const sizeBytes = Buffer.byteLength(text) + 1;
    const block = this.#engine._sqlite3_malloc(sizeBytes);
    this.#engine.stringToUTF8(text, block, sizeBytes);
    const status = call(block);
    this.#engine._sqlite3_free(block);
    return status;
  }

  #check(status: number): void {
    if (status === SQLITE.ok) return;
    const message = this.#engine.UTF8ToString(this.#engine._sqlite3_errmsg(this.#db));
    throw coded('ESQLITE', `SQLite: ${message}`, this.#vfs.lastError);
  }
}
