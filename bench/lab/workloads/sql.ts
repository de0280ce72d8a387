/** A tenant's SQLite database, as the two TPC-like workloads use it. */

import { MIB } from '#dist/base/units.js';
import { Database, type DatabaseOptions } from '../../sql/database.js';
import type { Workload } from '../types.js';
import type { Site } from './kind.js';

/** The engine's memory, with the cache that it has while it fills the database. */
export const SQL_MEMORY_BYTES = 128 * MIB;

interface SqlWorkload extends DatabaseOptions {
  populate(database: Database): void;
  /** Gives what one call does on a database that has just been opened. */
  start(database: Database): () => void;
}

/** A call gives the bytes that SQLite read and wrote for it. After an error, the next one opens the database again. */
export async function openSqlWorkload(
  { fs, root }: Site,
  { populate, start, ...options }: SqlWorkload,
): Promise<Workload> {
  const path = `${root}/data.db`;
  const empty = await Database.open(fs, path, { journal: 'off', cacheBytes: 64 * MIB });
  empty.transaction(() => populate(empty));
  empty.close();

  let bytes = 0;
  const counted =
    (transfer: (...given: never[]) => number) =>
    (...given: never[]) => {
      const moved = transfer(...given);
      bytes += moved;
      return moved;
    };
  const countingFs = Object.create(fs, {
    readSync: { value: counted(fs.readSync) },
    writeSync: { value: counted(fs.writeSync) },
  });

  let opened: { database: Database; step: () => void } | undefined;
  let opening: Promise<void> | undefined;
  async function open(): Promise<void> {
    const database = await Database.open(countingFs, path, options).finally(() => (opening = undefined));
    opened = { database, step: start(database) };
  }
  function close(): void {
    const { database } = opened ?? {};
    opened = undefined;
    database?.close();
  }
  function call(): unknown {
    if (opened === undefined) {
      opening ??= open();
      return opening.then(call);
    }
    bytes = 0;
    try {
      opened.step();
      return bytes;
    } catch (error) {
      close();
      throw error;
    }
  }
  await open();
  return { call, close };
}
