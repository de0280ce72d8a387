/**
 * Writes a sample store in the present format: `node test/format/make-sample.js test/format/format-N.tar.gz`.
 *
 * A process fills it, and is killed while it renames a file back and forth between partitions. That is repeated until
 * the kill leaves a prepared transaction behind.
 */
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { readManifest } from '#dist/api/manifest.js';
import { realClock } from '#dist/base/clock.js';
import { Arena } from '#dist/cache/arena.js';
import { openPartitionDevice } from '#dist/device/open.js';
import { open } from '#dist/index.js';
import { IntakeMemory } from '#dist/journal/intake-memory.js';
import { Partition } from '#dist/partition/partition.js';
import { bytesOf, HOLE_BYTES, LONG_METADATA, MANY, MTIME_MS, ODD_KEYS, SIZES } from './contents.js';

const small = { capacity: '8MiB', cache: '1MiB', journalSize: '1MiB' };
const OPTIONS = {
  partitions: [
    { name: 'plain', ...small },
    { name: 'fast', ...small, journal: 'data' },
    { name: 'safe', ...small, mirror: 'safe.mirror' },
  ],
  tiers: { fast: { read: 'high' }, safe: { reliability: 'high', region: 7 } },
  migration: 'manual',
};

async function fillKeys(store, name) {
  const bucket = await store.bucket(name, { spread: true });
  for (const size of SIZES) await bucket.put(`size ${size}`, bytesOf(name, size), { metadata: { size } });
  await bucket.batch(ODD_KEYS.map((key) => ({ type: 'put', key, value: key })));
  await bucket.put('lasting', 'value', { ttlMs: 9e12, metadata: LONG_METADATA });
  await bucket.put('deleted', 'value');
  await bucket.delete('deleted');
}

async function fill(folder) {
  const store = await open(folder, OPTIONS);
  const { fs } = store;
  fs.mkdirSync('/left', { partition: 'plain' });
  fs.mkdirSync('/right', { partition: 'fast' });
  fs.mkdirSync('/wishes', { qos: { read: 'high' } });
  for (let index = 0; index < MANY; index++) fs.writeFileSync(`/left/file ${index}`, String(index));
  fs.writeFileSync('/wishes/moved', bytesOf('moved', 20_000));
  fs.linkSync('/wishes/moved', '/left/hard');
  fs.symlinkSync('../left/hard', '/right/soft');
  await store.qos.set('/wishes/moved', { reliability: 'high', region: 7 });
  await store.qos.migrate('/wishes');
  const sparse = fs.openSync('/right/sparse', 'w');
  fs.writeSync(sparse, 'start');
  fs.writeSync(sparse, 'end', HOLE_BYTES);
  fs.fchmodSync(sparse, 0o640);
  fs.fchownSync(sparse, 12, 34);
  fs.futimesSync(sparse, MTIME_MS / 1000, MTIME_MS / 1000);
  await fillKeys(store, 'checkpointed');
  await store.checkpoint();

  await fillKeys(store, 'journaled');
  fs.writeSync(fs.openSync('/right/orphan', 'w'), bytesOf('orphan', 100_000));
  fs.unlinkSync('/right/orphan');
  fs.writeFileSync('/left/traveller', 'once');
  await (await store.bucket('journaled')).put('expired', 'value', { ttlMs: 2000 });
  await store.sync();
  writeSync(1, 'filled');
  for (;;) {
    fs.renameSync('/left/traveller', '/right/traveller');
    fs.renameSync('/right/traveller', '/left/traveller');
  }
}

function hasIntent(folder) {
  const { storeId, partitions } = readManifest(folder).config;
  return partitions.some((config) => {
    const partition = new Partition({
      identity: { storeId, ...config },
      device: openPartitionDevice(storeId, config, { readOnly: true }),
      arena: Arena.create(config.cacheBytes),
      intake: { memory: IntakeMemory.create(4096), file: { read: () => false }, demand: 1 },
      journal: config.journal,
      readOnly: true,
      clock: realClock,
      dateMs: Date.now,
      random: Math.random,
    });
    const found = partition.engine.state.intents.prepared.size > 0;
    partition.close();
    return found;
  });
}

const [target, folderToFill] = process.argv.slice(2);
if (folderToFill !== undefined) await fill(folderToFill);
for (let done = false; !done; ) {
  const folder = mkdtempSync(join(tmpdir(), 'bladefs-sample-'));
  const child = spawn(process.execPath, [import.meta.filename, target, folder], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  await once(child.stdout, 'data');
  await sleep(20 + 20 * Math.random());
  child.kill('SIGKILL');
  await once(child, 'exit');
  done = hasIntent(folder);
  if (done) execFileSync('tar', ['--owner=0', '--group=0', '--sparse', '-czf', target, '-C', folder, '.']);
  rmSync(folder, { recursive: true });
}
