/** Damage that looks normal: what `open` makes of copied devices, and of a journal whose end is damaged. */
import { copyFileSync, cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'bladefs';
import { expect, test } from 'vitest';
import { salvage } from '#dist/tools/salvage/salvage.js';
import { flipWhere, overwrite } from '../../device/damage.ts';
import { smallPartitions, startScript, temporaryFolder, temporaryStore } from '../../support.ts';

const TWO = { partitions: smallPartitions(['a', 'b']) };
const older = { code: 'ECORRUPT', message: expect.stringMatching(/partition 'b'.*is older than the store's others/) };

function copyOf(folder) {
  const copy = temporaryFolder();
  cpSync(folder, copy, { recursive: true });
  return copy;
}

async function killedAfter(source, folder = temporaryFolder()) {
  const opening = `const store = await open(folder, ${JSON.stringify(TWO)});
    const bucket = await store.bucket('keys', { partition: 'b' });`;
  const { stderr } = await startScript(folder, `${opening} ${source}; process.kill(process.pid, 'SIGKILL');`).ended;
  expect(stderr).toBe('');
  return folder;
}

/** What a program that opens the store is told. */
async function warningsOf(folder, options = {}) {
  const source = `const store = await open(folder, ${JSON.stringify(options)});
    console.log(JSON.stringify((await store.stats()).warnings ?? [])); await store.close();`;
  const { stdout, stderr } = await startScript(folder, source).ended;
  const warnings = JSON.parse(stdout);
  expect(stderr.match(/BLADEFS_\w+/g) ?? []).toEqual(warnings.map(({ code }) => code));
  return warnings.map(({ code, partition }) => `${code} ${partition}`);
}

test.each(['while it was open', 'before its last open', 'before a crash'])(
  'a device that was copied %s, and put back, is refused',
  async (when) => {
    const { store, folder } = await temporaryStore(TWO);
    await (await store.bucket('keys', { partition: 'b' })).put('key', 'old');
    if (when !== 'while it was open') await store.close();
    const early = copyOf(folder);
    await store.close();
    if (when === 'before its last open') await (await open(folder)).close();
    if (when === 'before a crash') await killedAfter("await bucket.put('key', 'new')", folder);
    copyFileSync(join(early, 'b.blade'), join(folder, 'b.blade'));

    for (const readOnly of [false, true]) await expect(open(folder, { readOnly })).rejects.toMatchObject(older);
    const degraded = (await temporaryStore({ degraded: true }, folder)).store;
    expect((await degraded.stats()).partitions[1]).toMatchObject({ state: 'failed', error: older.message });
    await degraded.close();
    await expect(open(folder)).rejects.toMatchObject(older);
    expect((await salvage(folder, temporaryFolder())).files).toBe(1);
  },
);

test('a manifest from before a partition was added is refused', async () => {
  const { store, folder } = await temporaryStore(TWO);
  const early = copyOf(folder);
  await store.addPartition(smallPartitions(['c'])[0]);
  await store.close();
  copyFileSync(join(early, 'bladefs.json'), join(folder, 'bladefs.json'));
  await expect(open(folder)).rejects.toMatchObject({
    code: 'ECORRUPT',
    message: expect.stringMatching(/manifest is older/),
  });
});

test('a copy of a running store is named at open, and neither a backup nor a copy of a closed one is', async () => {
  const { store, folder } = await temporaryStore(TWO);
  const [live, backup] = [copyOf(folder), temporaryFolder()];
  await store.backup(backup);
  await store.close();
  expect(await warningsOf(live, { readOnly: true })).toEqual(['BLADEFS_COPIED_OPEN a', 'BLADEFS_COPIED_OPEN b']);
  for (const sound of [backup, copyOf(folder)]) expect(await warningsOf(sound)).toEqual([]);
});

test.each([
  ['nothing', () => undefined],
  ['its body', (path) => flipWhere(path, Buffer.from('the last value'))],
  ['its header', (path) => overwrite(path, readFileSync(path).lastIndexOf('BLDJ') + 4, Buffer.from('damage'))],
  ['its data', (path) => flipWhere(path, Buffer.alloc(200_000, 'large'))],
])('damage to the last synced group is named at open: %s', async (what, damage) => {
  const value = what === 'its data' ? "Buffer.alloc(200_000, 'large')" : "'the last value'";
  const folder = await killedAfter(`await bucket.put('first', 'one'); await bucket.put('last', ${value})`);
  damage(join(folder, 'b.blade'));
  expect(await warningsOf(folder)).toEqual(what === 'nothing' ? [] : ['BLADEFS_JOURNAL_CUT b']);
});

test.each(['a backup', 'a closed store'])('two copies of %s do not give out the same versions', async (what) => {
  const { store, folder } = await temporaryStore();
  const { version } = await (await store.bucket('keys')).put('key', 'original');
  const source = what === 'a backup' ? temporaryFolder() : folder;
  if (what === 'a backup') await store.backup(source);
  await store.close();
  const next = [];
  for (const copy of [copyOf(source), copyOf(source)]) {
    const bucket = await (await temporaryStore({}, copy)).store.bucket('keys');
    next.push((await bucket.put('key', copy, { ifVersion: version })).version);
  }
  expect(Math.min(...next)).toBeGreaterThan(version);
  expect(Math.abs(next[0] - next[1])).toBeGreaterThan(1000);
  const original = await (await temporaryStore({}, folder)).store.bucket('keys');
  expect((await original.put('key', 'next')).version).toBeLessThan(version + 1000);
});
