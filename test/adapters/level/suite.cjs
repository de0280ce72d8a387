/**
 * Runs abstract-level's whole suite in the folder that is given, and prints TAP. Each database is a new bucket of one store.
 * With `--folders` each has a store of its own, which takes minutes.
 */
const { join } = require('node:path');
const suite = require('abstract-level/test');
const test = require('tape');
const { open } = require('bladefs');
const { BladeLevel } = require('bladefs/level');

async function main(folder, flag) {
  const store = flag === '--folders' ? undefined : await open(folder, { partitions: 1 });
  let made = 0;
  const location = () => (store ? `db${made++}` : join(folder, `db${made++}`));
  suite({ test, factory: (options) => new BladeLevel(location(), { ...options, store }) });
  test.onFinish(() => store?.close());
}

main(...process.argv.slice(2));
