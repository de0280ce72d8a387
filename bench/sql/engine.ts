/** Loads SQLite, compiled to WebAssembly, and types the part of its C interface that the benchmarks call. */

import { readFile } from 'node:fs/promises';
import { pathToFileURL } from 'node:url';
import { optionalPath, SQL_ENGINE } from '../harness/optional.js';

/** An address in the engine's memory. */
export type Pointer = number;

export interface Engine {
  /** Both are replaced when the memory grows, so never keep one. */
  HEAPU8: Uint8Array;
  HEAP32: Int32Array;
  UTF8ToString(text: Pointer): string;
  stringToUTF8(text: string, target: Pointer, mostBytes: number): number;
  vfs_register(vfs: object, makeDefault: boolean): number;
  _sqlite3_malloc(sizeBytes: number): Pointer;
  _sqlite3_free(block: Pointer): void;
  _sqlite3_open(path: Pointer, out: Pointer): number;
  _sqlite3_close(db: Pointer): number;
  _sqlite3_errmsg(db: Pointer): Pointer;
  _sqlite3_exec(db: Pointer, sql: Pointer, callback: 0, context: 0, message: 0): number;
  _sqlite3_prepare_v2(db: Pointer, sql: Pointer, length: -1, out: Pointer, tail: 0): number;
  _sqlite3_finalize(statement: Pointer): number;
  _sqlite3_reset(statement: Pointer): number;
  _sqlite3_step(statement: Pointer): number;
  _sqlite3_bind_int(statement: Pointer, index: number, value: number): number;
  _sqlite3_bind_double(statement: Pointer, index: number, value: number): number;
  _sqlite3_bind_text(statement: Pointer, index: number, text: Pointer, length: -1, destructor: -1): number;
  _sqlite3_column_count(statement: Pointer): number;
  _sqlite3_column_type(statement: Pointer, column: number): number;
  _sqlite3_column_double(statement: Pointer, column: number): number;
  _sqlite3_column_text(statement: Pointer, column: number): Pointer;
}

export const SQLITE = {
  ok: 0,
  notFound: 12,
  row: 100,
  done: 101,
  ioError: 10,
  shortRead: 522,
  openCreate: 0x4,
  openDeleteOnClose: 0x8,
  typeText: 3,
  typeNull: 5,
} as const;

/** A new instance with its own memory. The package's own wrapper is asynchronous, so the C calls are used instead. */
export async function loadEngine(): Promise<Engine> {
  const { default: instantiate } = await import(pathToFileURL(optionalPath(SQL_ENGINE, 'dist/wa-sqlite.mjs')).href);
  return instantiate({ wasmBinary: await readFile(optionalPath(SQL_ENGINE, 'dist/wa-sqlite.wasm')) });
}
