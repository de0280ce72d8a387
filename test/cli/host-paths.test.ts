/** Paths on the host: what `-` means, and which folders a command writes into. */
import { mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { temporaryFolder } from '../support.js';
import { bladefs, json, output } from './run.js';

test('- is standard input for a config, and is never made into a folder or a device', async () => {
  const cwd = temporaryFolder();
  const input = '{ "partitions": [{ "name": "only", "journalSize": "1MiB" }] } // piped';
  expect((await json(['mkfs', 's', '--config', '-'], { cwd, input })).partitions).toMatchObject([{ name: 'only' }]);
  for (const line of ['backup s -', 'salvage s -', 'mkdir - /a', 'mount s -', 'partition add s b --mirror -']) {
    expect(await bladefs(line.split(' '), { cwd })).toMatchObject({ code: 2, stderr: expect.stringContaining('./-') });
  }
  expect(readdirSync(cwd)).toEqual(['s']);
});

test("a volume's root is an empty folder to every command", async () => {
  const cwd = temporaryFolder();
  for (const line of ['mkfs --partitions 1 s', 'backup s b', 'salvage s c']) {
    const folder = join(cwd, line.at(-1));
    mkdirSync(join(folder, 'lost+found'), { recursive: true });
    await output(line.split(' '), { cwd });
    expect(readdirSync(folder)).toEqual(expect.arrayContaining(['bladefs.json', 'lost+found']));
  }
});
