/** Unpacks the sample store of a format, and verifies all that it holds. */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect } from 'vitest';
import { collect, temporaryFolder } from '../support.ts';
import { bytesOf, HOLE_BYTES, LONG_METADATA, MANY, MTIME_MS, ODD_KEYS, SIZES } from './contents.js';

export function unpackSample(format) {
  const folder = temporaryFolder();
  execFileSync('tar', ['-xzf', join(import.meta.dirname, `format-${format}.tar.gz`), '-C', folder]);
  return folder;
}

async function verifyKeys(store, name) {
  const bucket = await store.bucket(name, { create: false });
  const keys = [...SIZES.map((size) => `size ${size}`), ...ODD_KEYS, 'lasting'];
  expect((await collect(bucket.list())).map(({ key }) => key)).toEqual(keys.sort());
  for (const size of SIZES) {
    expect((await bucket.get(`size ${size}`)).equals(bytesOf(name, size))).toBe(true);
    expect((await bucket.head(`size ${size}`)).metadata).toEqual({ size });
  }
  expect(ODD_KEYS.map((key) => store.fs.readFileSync(bucket.path(key), 'utf8'))).toEqual(ODD_KEYS);
  expect(await bucket.head('lasting')).toMatchObject({ metadata: LONG_METADATA, expiresAtMs: expect.any(Number) });
}

export async function verifySample(store) {
  const { fs } = store;
  expect(fs.readdirSync('/')).toEqual(['checkpointed', 'journaled', 'left', 'posted', 'right', 'wishes']);
  await verifyKeys(store, 'checkpointed');
  await verifyKeys(store, 'journaled');
  for (let index = 0; index < MANY; index++) expect(fs.readFileSync(`/left/file ${index}`, 'utf8')).toBe(String(index));

  const travellers = ['/left/traveller', '/right/traveller'].filter(fs.existsSync);
  expect(travellers.map((path) => fs.readFileSync(path, 'utf8'))).toEqual(['once']);
  expect(fs.readdirSync('/right').filter((name) => name !== 'traveller')).toEqual(['soft', 'sparse']);

  const posted = fs.readdirSync('/posted').map((name) => [name, fs.readFileSync(`/posted/${name}`, 'utf8')]);
  expect(Object.fromEntries(posted)).toEqual({ created: 'new', written: 'onew', replaced: 'no', appended: 'oldnew' });

  expect(fs.readlinkSync('/right/soft')).toBe('../left/hard');
  expect(fs.readFileSync('/right/soft').equals(bytesOf('moved', 20_000))).toBe(true);
  expect(fs.statSync('/left/hard')).toMatchObject({ ino: fs.statSync('/wishes/moved').ino, nlink: 2 });
  expect(await store.qos.get('/left/hard')).toEqual({ reliability: 'high', region: 7 });
  expect(await store.qos.get('/wishes')).toEqual({ read: 'high' });
  expect(await store.qos.tiers()).toEqual({ fast: { read: 'high' }, safe: { reliability: 'high', region: 7 } });
  const homes = await Promise.all(['/left', '/right', '/wishes', '/left/hard'].map((path) => store.locate(path)));
  expect(homes.map(({ partition }) => partition)).toEqual(['plain', 'fast', 'fast', 'safe']);

  const attributes = { size: HOLE_BYTES + 3, mode: 0o100640, uid: 12, gid: 34, mtimeMs: MTIME_MS, blocks: 16 };
  expect(fs.statSync('/right/sparse')).toMatchObject(attributes);
  const tail = await fs.createReadStream('/right/sparse', { start: HOLE_BYTES - 2 }).toArray();
  expect(Buffer.concat(tail).toString()).toBe('\0\0end');
  expect(await store.check()).toMatchObject({ ok: true, problems: [] });
}
