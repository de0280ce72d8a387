/** Commits transfers to SQLite on `store.fs` until it is killed, printing the number of each once it is committed. */
import { writeSync } from 'node:fs';
import { open } from 'bladefs';
import { Database } from '../../build/bench/sql/database.js';

const [directory, journal, writes] = process.argv.slice(2);
const store = await open(directory);
// A cache of a few pages makes SQLite write to its files in mid-transaction too.
const database = await Database.open(store.fs, '/bank/accounts.db', {
  journal,
  cacheBytes: 16 * 1024,
  gatherWrites: writes === 'gathered',
});

for (let id = database.run('SELECT count(*) FROM transfers')[0][0] + 1; ; id++) {
  database.transaction(() => {
    database.insert('transfers', id, String(id).padEnd(1 + ((id * 7919) % 40_000), 'x'));
    database.run('UPDATE accounts SET balance = balance - ? WHERE id = ?', id, id % 200);
    database.run(
      'UPDATE accounts SET balance = balance + ?, received = received + 1 WHERE id = ?',
      id,
      (id * 31) % 200,
    );
  });
  writeSync(1, `${id}\n`);
}
