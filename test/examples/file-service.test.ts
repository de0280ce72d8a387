import { type ChildProcess, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { open } from 'bladefs';
import { afterAll, beforeAll, expect, test } from 'vitest';

const dir = mkdtempSync(join(tmpdir(), 'bladefs-service-'));
const film = randomBytes(3_000_000);
const started: ChildProcess[] = [];
let service: ChildProcess;
let origin: string;
let complaints = '';

const call = (method: string, path: string, headers = {}, body?: string | Buffer) =>
  fetch(origin + path, { method, headers, body });
const text = async (path: string) => (await call('GET', path)).text();

async function start() {
  const child = spawn(process.execPath, [join(import.meta.dirname, '../../docs/examples/file-service.js'), dir, '0']);
  started.push(child);
  child.stderr.on('data', (chunk) => {
    complaints += chunk;
  });
  const [line] = await Promise.race([once(child.stdout, 'data'), once(child, 'close')]);
  expect(complaints).toBe('');
  [service, origin] = [child, /http:\S+/.exec(String(line))[0]];
}

beforeAll(async () => {
  await start();
  await call('PUT', '/shop/hot/film', { 'content-type': 'video/mp4' }, film);
});
afterAll(() => {
  for (const child of started) child.kill('SIGKILL');
  rmSync(dir, { recursive: true, maxRetries: 5 });
});

test.each([
  [undefined, 200, 0, film.length],
  ['bytes=0-0', 206, 0, 1],
  ['bytes=262000-900000', 206, 262_000, 900_001],
  ['bytes=2999990-', 206, 2_999_990, film.length],
  ['bytes=-5', 206, film.length - 5, film.length],
  ['bytes=10-99999999999999999999', 206, 10, film.length],
  ['bytes=9-1', 200, 0, film.length],
])('the range %s gives its bytes', async (range, status, from, to) => {
  const response = await call('GET', '/shop/hot/film', range && { range });
  expect([response.status, response.headers.get('content-type')]).toEqual([status, 'video/mp4']);
  expect(response.headers.get('content-range')).toBe(status === 206 ? `bytes ${from}-${to - 1}/${film.length}` : null);
  expect(Buffer.from(await response.arrayBuffer()).equals(film.subarray(from, to))).toBe(true);
});

test.each([
  ['GET', '/shop/hot/film', { range: 'bytes=3000000-' }, 416],
  ['HEAD', '/shop/hot/film', { range: 'bytes=0-0', 'if-range': '"0"' }, 200],
  ['GET', '/reports/hot/film', {}, 404],
  ['GET', '/reports/hot/..%2F..%2Fshop%2Fhot%2Ffilm', {}, 404],
  ['GET', '/nobody/hot/film', {}, 404],
  ['GET', '/shop/hot/%ff', {}, 400],
  ['PUT', `/shop/hot/${'k'.repeat(1025)}`, {}, 414],
  ['PUT', '/shop/hot/film', { 'if-none-match': '*' }, 412],
  ['DELETE', '/shop/hot/film', { 'if-match': 'other' }, 412],
  ['POST', '/shop/hot/film', {}, 405],
])('request %# is answered with its status', async (method, path, headers, status) => {
  expect((await call(method, path, headers, method === 'PUT' ? film : undefined)).status).toBe(status);
});

test('a key is replaced and removed under its tag, and may be empty', async () => {
  const etag = (await call('PUT', '/reports/cold/q1', {}, 'draft')).headers.get('etag');
  expect((await call('PUT', '/reports/cold/q1', { 'if-match': etag }, '')).status).toBe(204);
  expect((await call('PUT', '/reports/cold/q1', { 'if-match': etag }, 'stale')).status).toBe(412);
  expect(await text('/reports/cold/q1')).toBe('');
  expect((await call('DELETE', '/reports/cold/q1')).status).toBe(204);
  expect((await call('DELETE', '/reports/cold/q1')).status).toBe(404);
});

test('an upload that breaks off leaves the old value', async () => {
  await call('PUT', '/shop/cold/receipt', {}, 'old');
  const upload = request(`${origin}/shop/cold/receipt`, {
    method: 'PUT',
    headers: { 'content-length': 2 * film.length },
  });
  await new Promise((resolve) => upload.on('error', () => {}).write(film, resolve));
  upload.destroy();
  // Writes on a key are ordered, so this one is refused only after the upload has ended.
  expect((await call('PUT', '/shop/cold/receipt', { 'if-none-match': '*' }, 'x')).status).toBe(412);
  expect(await text('/shop/cold/receipt')).toBe('old');
});

test('a download is one whole version while the key is replaced', async () => {
  const values = ['a'.repeat(10), 'b'.repeat(300_000)];
  await call('PUT', '/shop/hot/busy', {}, values[0]);
  for (let round = 1; round <= 20; round++) {
    const reads = [0, 1, 2].map(() => text('/shop/hot/busy'));
    await call('PUT', '/shop/hot/busy', {}, values[round % 2]);
    for (const read of await Promise.all(reads)) expect(values.includes(read)).toBe(true);
  }
});

test('a tenant is held to its quota, and a cache to its size', async () => {
  expect((await call('PUT', '/trial/hot/small', {}, 'fits')).status).toBe(204);
  expect((await call('PUT', '/trial/hot/film', {}, film)).status).toBe(507);
  await expect
    .poll(async () => JSON.parse(await text('/trial')))
    .toMatchObject({ quota: { files: 100 }, usage: { bytes: 4 } });
  for (let i = 0; i < 7; i++) expect((await call('PUT', `/shop/cache/${i}`, {}, film)).status).toBe(204);
  expect([(await call('HEAD', '/shop/cache/0')).status, (await call('HEAD', '/shop/cache/6')).status]).toEqual([
    404, 200,
  ]);
});

test('a second process serves the same files, and goes on when the first is killed', async () => {
  const first = service;
  await start();
  const upload = call('PUT', '/shop/hot/copy', { 'if-none-match': '*' }, film);
  first.kill('SIGKILL');
  expect((await upload).status).toBe(204);
  expect(Buffer.from(await (await call('GET', '/shop/hot/copy')).arrayBuffer()).equals(film)).toBe(true);
});

test('each tenant shows in the metrics, and after a clean stop each file is on its tier', async () => {
  expect(await text('/metrics')).toMatch(
    /requests_total\{partition="fast",stream="shop",tenant="shop",class="realtime"\} [1-9]/,
  );
  service.kill('SIGTERM');
  expect(await once(service, 'close')).toEqual([0, null]);
  expect(complaints).toBe('');
  const store = await open(dir, { readOnly: true });
  const places = await Promise.all(['hot/film', 'cold/receipt'].map((path) => store.locate(`/.tenants/shop/${path}`)));
  await store.close();
  expect(places).toEqual([{ partition: 'fast' }, { partition: 'safe' }]);
});
