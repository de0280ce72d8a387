/**
 * Writes a sample store in the present format: `node test/format/make-sample.js test/format/format-N.tar.gz`.
 *
 * A process fills it, and kills itself while a file is being renamed between partitions. That is repeated until the
 * kill leaves both a prepared transaction and posted writes of each kind behind.
 */
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readManifest } from '#dist/api/admin/manifest.js';
import { realClock } from '#dist/base/clock.js';
import { Arena } from '#dist/cache/arena.js';
import { openPartitionDevice } from '#dist/device/open.js';
import { sideFileAt } from '#dist/device/side-file.js';
import { open } from '#dist/index.js';
import { INTAKE_MAGIC, intakePathOf } from '#dist/journal/intake-entry.js';
import { IntakeMemory } from '#dist/journal/intake-memory.js';
import { Partition } from '#dist/partition/partition.js';
import { bytesOf, HOLE_BYTES, LONG_METADATA, MANY, MTIME_MS, ODD_KEYS, SIZES } from './contents.js';

const small = { capacity: '8MiB', cache: '1MiB', journalSize: '1MiB' };
const OPTIONS = {
  partitions: [
    { name: 'plain', ...small },
    { name: 'fast', ...small, journal: 'data' },
    { name: 'safe', ...small, mirror: 'safe.mirror' },
    { name: 'posted', ...small, exclusive: true },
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
  fs.mkdirSync('/posted', { partition: 'posted' });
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

  const posted = ['/posted/written', '/posted/replaced', '/posted/appended'];
  const [written] = posted.map((path) => fs.openSync(path, 'w'));
  for (let round = 0; round < 40; round++) {
    fs.writeFileSync('/posted/warm', 'x');
    fs.unlinkSync('/posted/warm');
    for (const path of posted) fs.writeFileSync(path, 'old');
  }
  fs.statSync('/posted');
  for (const path of posted) fs.statSync(path);
  fs.promises.rename('/left/traveller', '/right/traveller');
  for (const endMs = performance.now() + 5 * Math.random(); performance.now() < endMs; );
  fs.writeFileSync('/posted/created', 'new');
  fs.writeSync(written, 'new', 1);
  fs.writeFileSync('/posted/replaced', 'no');
  fs.appendFileSync('/posted/appended', 'new');
  process.kill(process.pid, 'SIGKILL');
}

function isUnsettled(folder) {
  const { storeId, partitions } = readManifest(folder).config;
  const found = partitions.map((config) => {
    const partition = new Partition({
      identity: { storeId, ...config },
      device: openPartitionDevice(storeId, config, { readOnly: true }),
      arena: Arena.create(config.cacheBytes),
      intake: {
        memory: IntakeMemory.create(4096),
        file: sideFileAt(intakePathOf(config.path), INTAKE_MAGIC),
        demand: 1,
      },
      journal: config.journal,
      readOnly: true,
      owner: { uid: 0, gid: 0 },
      clock: realClock,
      dateMs: Date.now,
      random: Math.random,
    });
    const { state, intake } = partition.engine;
    const counts = { intents: state.intents.prepared.size, posts: intake.counts.writes };
    partition.close();
    return counts;
  });
  return found.some(({ intents }) => intents > 0) && found.some(({ posts }) => posts >= 4);
}

const [target, folderToFill] = process.argv.slice(2);
if (folderToFill !== undefined) await fill(folderToFill);
for (let done = false; !done; ) {
  const folder = mkdtempSync(join(tmpdir(), 'bladefs-sample-'));
  await once(spawn(process.execPath, [import.meta.filename, target, folder], { stdio: 'inherit' }), 'exit');
  done = isUnsettled(folder);
  if (done) execFileSync('tar', ['--owner=0', '--group=0', '--sparse', '-czf', target, '-C', folder, '.']);
  rmSync(folder, { recursive: true });
}
