import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { bytesOf, expectContent, FAST, tieredStore, whereIs } from '../../qos/fixtures.js';
import { KIB, temporaryStore } from '../../support.js';
import { bladefs } from '../run.js';

const MARKUP = '/logs/<img src=x onerror=alert(1)>';

async function storeWithLogs(more = {}) {
  const opened = await tieredStore({}, more);
  await opened.fsp.mkdir('/logs', { qos: FAST });
  await opened.fsp.writeFile(MARKUP, bytesOf(1, 64 * KIB));
  return opened;
}

async function output(...args: string[]): Promise<string> {
  const { code, stdout, stderr } = await bladefs(args);
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return stdout;
}

test('QoS targets are set, reported and followed on a closed store, and names stay text in the page', async () => {
  const { store, folder } = await storeWithLogs();
  await store.close();
  await output('qos', 'set', folder, '/logs', 'reliability=high', 'read=low,write=', '-R');
  const page = join(folder, 'report.html');
  expect(await output('qos', 'report', folder, '--html', page)).toMatch(/^reliability +64 KiB +100(\.0)?%/m);
  expect(readFileSync(page, 'utf8')).toContain('img src=x');
  expect(readFileSync(page, 'utf8')).not.toContain('<img');
  expect(JSON.parse(await output('qos', 'migrate', folder, '--json'))).toEqual({ files: 1, bytes: 64 * KIB });
  expect(JSON.parse(await output('qos', 'get', folder, MARKUP, '--json'))).toEqual([
    { path: MARKUP, partition: 'safe', qos: { read: 'low', reliability: 'high' } },
  ]);
  const mistake = await bladefs(['qos', 'set', folder, '/logs', 'read=hihg']);
  expect(mistake).toMatchObject({ code: 2, stderr: expect.stringContaining('hihg') });
});

test('tiers and partitions are changed on a store that another process serves', async () => {
  const { store, folder } = await storeWithLogs({ serve: true });
  await output('qos', 'tier', folder, 'nvme', 'read=high', 'write=high');
  await output('partition', 'add', folder, 'new', '--tier', 'nvme', '--capacity', '8MiB');
  expect(JSON.parse(await output('partition', 'remove', folder, 'fast', '--json'))).toEqual({
    files: 1,
    bytes: 64 * KIB,
  });
  expect(JSON.parse(await output('defrag', folder, '--json'))).toEqual({ files: 0, bytes: 0 });
  await store.close();
  const { store: again } = await temporaryStore({}, folder);
  expect(await whereIs(again, MARKUP)).toBe('new');
  await expectContent(again, MARKUP, bytesOf(1, 64 * KIB));
});
