import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from 'bladefs';
import { expect, onTestFinished, test } from 'vitest';
import { Database } from '../../build/bench/sql/database.js';

async function withDatabase(directory, journal, work, options) {
  const store = await open(directory, options);
  try {
    store.fs.mkdirSync('/bank', { recursive: true });
    const database = await Database.open(store.fs, '/bank/accounts.db', { journal });
    work(database);
    database.close();
    expect((await store.check()).problems).toEqual([]);
  } finally {
    await store.close();
  }
}

/** Gives the last transfer that the writer acknowledged. */
async function killDuringCommits(directory, journal, writes, commits, delayMs) {
  const writer = spawn(process.execPath, [join(import.meta.dirname, 'sqlite-writer.js'), directory, journal, writes], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(writer, 'exit');
  let acknowledged = 0;
  let seen = 0;
  for await (const line of createInterface(writer.stdout)) {
    acknowledged = Number(line);
    if (++seen === commits) sleep(delayMs).then(() => writer.kill('SIGKILL'));
  }
  expect((await exited)[1]).toBe('SIGKILL');
  return acknowledged;
}

test.each(['wal', 'delete'])('SQLite in %s mode keeps every acknowledged commit through SIGKILL', async (journal) => {
  const directory = mkdtempSync(join(tmpdir(), 'bladefs-sqlite-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  const createTables = (database) => {
    database.exec(`CREATE TABLE transfers (id INTEGER PRIMARY KEY, note TEXT);
      CREATE INDEX transfers_by_length ON transfers (length(note));
      CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance INTEGER, received INTEGER, name TEXT)`);
    database.transaction(() => {
      for (let id = 0; id < 200; id++) database.insert('accounts', id, 0, 0, 'n'.repeat(300));
    });
  };
  // The journals are small, so that the kills fall among the store's own checkpoints.
  const partitions = ['a', 'b'].map((name) => ({ name, cache: '2MiB', journalSize: '512KiB' }));
  await withDatabase(directory, journal, createTables, { partitions });

  for (const [delayMs, commits] of [1, 20, 160, 45].entries()) {
    const acknowledged = await killDuringCommits(
      directory,
      journal,
      delayMs % 2 ? 'gathered' : 'single',
      commits,
      delayMs,
    );
    await withDatabase(directory, journal, (database) => {
      expect(database.run('PRAGMA integrity_check')).toEqual([['ok']]);
      const [[count, last, intact]] = database.run(`SELECT count(*), max(id),
        sum(note = id || replace(hex(zeroblob(max(0, 1 + id * 7919 % 40000 - length(id)))), '00', 'x')) FROM transfers`);
      expect([acknowledged, acknowledged + 1]).toContain(last);
      expect([count, intact]).toEqual([last, last]);
      expect(database.run('SELECT sum(balance), sum(received) FROM accounts')).toEqual([[0, last]]);
    });
  }
});
