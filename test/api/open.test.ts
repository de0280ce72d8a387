import { copyFileSync, existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'bladefs';
import { expect, test } from 'vitest';
import { readManifest, writeManifest } from '#dist/api/admin/manifest.js';
import { codeOfRejection, smallPartitions, temporaryFolder, temporaryStore } from '../support.ts';

const TWO = { partitions: smallPartitions(['a', 'b']) };
const failureOf = (promise) =>
  promise.then(
    () => 'no error',
    ({ code, message }) => `${code} ${message}`,
  );

async function closedStore() {
  const { store, folder } = await temporaryStore(TWO);
  await (await store.bucket('keys')).put('key', 'value');
  await store.close();
  return folder;
}

test('options that cannot make a store leave nothing behind', async () => {
  const parent = temporaryFolder();
  const folder = join(parent, 'store');
  expect(await failureOf(open(folder, { partitons: 2 }))).toMatch(/^EINVAL .*did you mean 'partitions'/);
  expect(await failureOf(open(folder, { partitions: [{ name: 'a', tier: 'fast' }] }))).toMatch(/^EINVAL .*'fast'/);
  expect(await codeOfRejection(open(folder, { create: false }))).toBe('ENOENT');
  expect(await codeOfRejection(open(folder, { readOnly: true }))).toBe('ENOENT');
  expect(await Promise.all([undefined, '', 7].map((dir) => codeOfRejection(open(dir))))).toEqual(
    Array(3).fill('EINVAL'),
  );
  expect(existsSync(folder)).toBe(false);

  const taken = join(parent, 'notes.txt');
  writeFileSync(taken, 'mine');
  expect(await codeOfRejection(open(taken))).toBe('ENOTDIR');
  expect(await failureOf(open(folder, { partitions: [{ name: 'a' }, { name: 'b', path: taken }] }))).toMatch(
    /^EEXIST .*notes\.txt/,
  );
  expect(await failureOf(open(folder, { partitions: [{ name: 'a' }, { name: 'b', cpus: [1023] }] }))).toMatch(
    /^EINVAL .*cpus 1023/,
  );
  expect([readdirSync(folder), readFileSync(taken, 'utf8')]).toEqual([[], 'mine']);
});

test('a creation that was cut is begun again', async () => {
  const folder = await closedStore();
  writeManifest(folder, readManifest(folder).config, { creating: true });
  const { store } = await temporaryStore({ partitions: smallPartitions(['b']) }, folder);
  expect([store.fs.readdirSync('/'), readdirSync(folder)]).toEqual([[], ['b.blade', 'bladefs.json']]);
});

test('a store whose manifest is lost is not made anew over its data', async () => {
  const folder = await closedStore();
  const before = readFileSync(join(folder, 'a.blade'));
  rmSync(join(folder, 'bladefs.json'));
  expect(await codeOfRejection(open(folder, TWO))).toBe('EEXIST');
  expect(readFileSync(join(folder, 'a.blade')).equals(before)).toBe(true);
});

test('a missing, swapped or foreign device file is refused by name', async () => {
  const [folder, other] = [await closedStore(), await closedStore()];
  const [a, b, aside] = ['a.blade', 'b.blade', 'aside'].map((name) => join(folder, name));
  renameSync(b, aside);
  expect(await failureOf(open(folder))).toMatch(/^ENOENT .*b\.blade/);
  copyFileSync(a, b);
  expect(await failureOf(open(folder))).toMatch(/^EINVAL .*b\.blade.*another partition/);
  copyFileSync(join(other, 'b.blade'), b);
  expect(await failureOf(open(folder))).toMatch(/^EINVAL .*b\.blade.*another store/);
  writeFileSync(b, 'not a device');
  expect(await failureOf(open(folder))).toMatch(/^ECORRUPT .*b\.blade/);
  renameSync(aside, b);
  const { store } = await temporaryStore({}, folder);
  expect(String(await (await store.bucket('keys')).get('key'))).toBe('value');
});

test('one writer excludes everyone, and readers only a writer', async () => {
  const { store, folder } = await temporaryStore(TWO);
  expect(await codeOfRejection(open(folder))).toBe('ELOCKED');
  expect(await codeOfRejection(open(folder, { readOnly: true }))).toBe('ELOCKED');
  await store.close();
  await temporaryStore({ readOnly: true }, folder);
  await temporaryStore({ readOnly: true }, folder);
  expect(await codeOfRejection(open(folder))).toBe('ELOCKED');
});

test('workers pin themselves, and direct I/O keeps every byte', async () => {
  const allowedOf = (status) => /Cpus_allowed_list:\s*(.*)/.exec(readFileSync(status, 'utf8'))[1];
  const cpu = Number.parseInt(allowedOf('/proc/self/status'), 10);
  const partitions = [
    { name: 'a', cpus: [cpu], direct: true, cache: '1MiB' },
    { name: 'b', cache: '1MiB', ...(existsSync('/sys/devices/system/node/node0') && { numaNode: 0 }) },
  ];
  const { store } = await temporaryStore({ partitions });
  const [pinned, onNode] = (await store.stats()).partitions;
  expect(pinned.cpus).toEqual([cpu]);
  expect(onNode.cpus !== undefined).toBe('numaNode' in partitions[1]);
  expect(readdirSync('/proc/self/task').map((task) => allowedOf(`/proc/self/task/${task}/status`))).toContain(
    String(cpu),
  );
  const value = Buffer.alloc(3_000_001, 'direct');
  const bucket = await store.bucket('keys', { partition: 'a' });
  await bucket.put('key', value);
  expect((await bucket.get('key')).equals(value)).toBe(true);
});

test('a folder that the host cannot make is an error, for a store and for its backup', async () => {
  expect(await codeOfRejection(open('/proc/no/store'))).toBe('ENOENT');
  const { store } = await temporaryStore();
  expect(await codeOfRejection(store.backup('/proc/no/backup'))).toBe('ENOENT');
});
