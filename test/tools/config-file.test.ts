import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { optionsJsonSchema } from '#dist/api/options/options.js';
import { readConfigFile } from '#dist/tools/config-file.js';

const dir = mkdtempSync(join(tmpdir(), 'bladefs-config-'));
afterAll(() => rmSync(dir, { recursive: true }));

function read(name, content) {
  writeFileSync(join(dir, name), content);
  return readConfigFile(join(dir, name));
}

const expected = {
  partitions: [{ name: 'fast', path: '/mnt/café//a.blade', cache: 64 * 2 ** 20 }],
  tiers: { fast: { read: 2 } },
};
const samples = {
  'store.json': `{
  "$schema": "./store.schema.json",
  "partitions": [{ "name": "fast", "path": "/mnt/café//a.blade", "cache": "64MiB" }],
  "tiers": { "fast": { "read": "high" } }
}
`,
  'store.yaml': `partitions:
  - name: fast
    path: /mnt/café//a.blade
    cache: 64MiB
tiers:
  fast:
    read: high
`,
};
const utf16 = (text) => Buffer.from(text, 'utf16le');

describe.each(Object.entries(samples))('%s gives the same options', (name, text) => {
  test.each([
    ['as it is', text],
    ['with a byte-order mark', `\ufeff${text}`],
    ['in UTF-16LE with CRLF', utf16(`\ufeff${text.replaceAll('\n', '\r\n')}`)],
    ['in UTF-16BE', utf16(`\ufeff${text}`).swap16()],
    ['in UTF-16LE without a mark', utf16(text)],
    ['in UTF-16BE without a mark', utf16(text).swap16()],
    ['with CR line ends and a Ctrl-Z', `${text.replaceAll('\n', '\r')}\x1a`],
    ['with no-break spaces', text.replaceAll('  ', '\u00a0\u00a0').replaceAll(': ', ':\u00a0')],
    ['with "64 mib" and "High"', text.replace('64MiB', '64 mib').replace('high', 'High')],
  ])('%s', async (_, content) => {
    expect(await read(name, content)).toEqual(expected);
  });
});

test('JSON may have comments, tabs and trailing commas', async () => {
  const text = samples['store.json'].replace('{\n', '// "why"\n{ /* a\nb */\n').replace('} }', '}, }, // end');
  expect(await read('store.json', text.replaceAll('  ', '\t'))).toEqual(expected);
});

test.each([
  ['a.yaml', 'partitions:\n  - name: a\n    cache: lots\n', /a\.yaml: partitions\[0\]\.cache must be .*"lots"/],
  ['a.yaml', 'partitions:\n  - name: a\n    cahce: 1MiB\n', /"cahce" in partitions\[0\]; did you mean 'cache'/],
  ['a.yaml', 'partitions: 1\npartitions: 2\n', /line 2, column 1: Map keys must be unique/],
  ['a.yaml', 'tiers:\n\tfast: {}\n', /line 2, column 1: Tabs/],
  ['a.yaml', 'partitions: 1\n---\npartitions: 2\n', /line 2, .*second document/],
  ['a.yaml', '# nothing\n', /is empty/],
  ['a.yaml', '- name: a\n', /must hold settings by name/],
  ['a.yaml', '```yaml\npartitions: 1\n```\n', /Markdown fence/],
  ['a.json', '{\n  "partitions": 2\n  "serve": true\n}', /a\.json, line \d, column \d+/],
  ['a.json', '{ "__proto__": { "serve": true } }', /unknown option "__proto__"/],
  ['a.yaml', Buffer.from(samples['store.yaml'], 'latin1'), /line 3: .*save the file as UTF-8/],
  ['a.yaml', Buffer.from('\xff\xfe\0\0a\0\0\0', 'latin1'), /UTF-32/],
])('a mistake in %s is named: %j', async (name, content, message) => {
  await expect(read(name, content)).rejects.toMatchObject({ code: 'EINVAL', message: expect.stringMatching(message) });
});

test('a missing file, a folder and an endless file are refused by name', async () => {
  await expect(readConfigFile(join(dir, 'none.yaml'))).rejects.toThrow(/none\.yaml: there is no such file/);
  await expect(readConfigFile(dir)).rejects.toThrow(/it is a folder/);
  await expect(readConfigFile('/dev/zero')).rejects.toMatchObject({ code: 'EFBIG' });
});

const shipped = join(import.meta.dirname, '../../config');

test('config/store.schema.json is what `npm run schema` writes', () => {
  expect(JSON.parse(readFileSync(join(shipped, 'store.schema.json'), 'utf8'))).toEqual(optionsJsonSchema());
});
