/** The commands on a bucket's keys: put, get and keys. */
import { isUtf8 } from 'node:buffer';
import { type Command, Option } from 'commander';
import type { KeyBounds } from '../../api/options/key-arguments.js';
import { coded } from '../../base/errors.js';
import type { KeyEntry, KeyGroup, KeyInfo } from '../../vfs/bucket/key-info.js';
import { command, durationMs, parsedBy, wholeNumber } from '../command.js';
import { formatTime } from '../format.js';
import { metered, openInput } from '../input.js';
import { boundsOf, withBounds } from '../key-bounds.js';
import { printJson, printJsonArray, shown, write, writeAll } from '../output.js';
import { withProgress } from '../progress.js';
import { SNAPSHOT_OPTION, type SnapshotFlag, withReadable, withStore } from '../store.js';

type Item = KeyInfo | KeyEntry | KeyGroup;

interface PutFlags {
  ttl?: number;
  metadata?: Record<string, unknown>;
  ifAbsent?: boolean;
  ifVersion?: number;
  json?: boolean;
}

interface KeysFlags extends KeyBounds, SnapshotFlag {
  delimiter?: string;
  values?: boolean;
  after?: string;
  limit?: number;
  reverse?: boolean;
  long?: boolean;
  null?: boolean;
  json?: boolean;
}

function jsonObject(text: string): Record<string, unknown> {
  const value = JSON.parse(text);
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value;
  throw coded('EINVAL', 'Give a JSON object, such as \'{"type":"image/png"}\'.');
}

async function put(dir: string, name: string, key: string, file: string | undefined, flags: PutFlags): Promise<void> {
  const { ttl: ttlMs, metadata, ifAbsent, ifVersion } = flags;
  // A mistake should neither wait for the input nor leave a new store behind.
  const { checkBucketName, checkKey, checkMetadata } = await import('../../api/options/key-arguments.js');
  checkBucketName(name);
  checkKey(key);
  checkMetadata(metadata);
  const input = await openInput(file ?? '-');
  const { version } = await withStore(dir, 'create', async (store) => {
    const bucket = await store.bucket(name);
    return withProgress('Storing', 'bytes', (report) => {
      const value = metered(input.chunks, (bytes) => report(bytes, input.size));
      return bucket.put(key, value, { ttlMs, metadata, ifAbsent, ifVersion, stallTimeoutMs: Number.POSITIVE_INFINITY });
    });
  });
  if (flags.json) await printJson({ key, version });
}

function get(
  dir: string,
  name: string,
  key: string,
  flags: SnapshotFlag & { start?: number; end?: number },
): Promise<void> {
  const { snapshot, ...range } = flags;
  return withReadable(dir, { snapshot }, async (store) => {
    const bucket = await store.bucket(name, { create: false });
    if (!(await bucket.head(key))) throw coded('ENOENT', `the bucket "${name}" has no key "${key}"`);
    for await (const chunk of bucket.createReadStream(key, range)) await write(chunk);
  });
}

/** A value that is not UTF-8 is given in base64, under a name that says so. */
function printable(item: Item): KeyGroup | (KeyInfo & { value?: string; valueBase64?: string }) {
  if (!('value' in item)) return item;
  const { value, ...head } = item;
  return isUtf8(value) ? { ...head, value: value.toString() } : { ...head, valueBase64: value.toString('base64') };
}

function lineOf(item: ReturnType<typeof printable>, isLong: boolean | undefined): string {
  if ('prefix' in item) return (isLong ? ' '.repeat(16 + formatTime(0).length) : '') + shown(item.prefix);
  const { key, size, mtimeMs, value, valueBase64 } = item;
  const line = (isLong ? `${String(size).padStart(12)}  ${formatTime(mtimeMs)}  ` : '') + shown(key);
  if (valueBase64 !== undefined) return `${line}\tbase64:${valueBase64}`;
  return value === undefined ? line : `${line}\t${shown(JSON.stringify(value))}`;
}

function keys(dir: string, name: string, flags: KeysFlags): Promise<void> {
  const { after, limit, reverse, delimiter, values } = flags;
  return withReadable(dir, flags, async (store) => {
    const bucket = await store.bucket(name, { create: false });
    async function* each<T>(convert: (item: Item) => T): AsyncGenerator<T> {
      for await (const item of bucket.list({ ...boundsOf(flags), after, limit, reverse, delimiter, values }))
        yield convert(item);
    }
    if (flags.json) return printJsonArray(each(printable));
    await writeAll(each((item) => lineOf(printable(item), flags.long) + (flags.null ? '\0' : '\n')));
  });
}

export function register(program: Command): void {
  command(program, 'put <store> <bucket> <key> [file]', {
    group: 'Keys',
    summary: 'store standard input, or a file, under a key',
    details: 'Creates the store and the bucket where missing. The value is on disk when the command ends.',
    examples: [
      'echo hello | bladefs put ./data notes greeting',
      `bladefs put ./data photos 2026/cat.jpg cat.jpg --metadata '{"type":"image/jpeg"}'`,
      'bladefs put ./data sessions alice --ttl 30m < session.json',
    ],
  })
    .option('--ttl <time>', 'expire the key after this long: 500ms, 30s, 10m, 2h, 7d', durationMs)
    .option('--metadata <json>', 'a JSON object to keep beside the value', parsedBy(jsonObject))
    .addOption(new Option('--if-absent', 'fail if the key exists').conflicts('ifVersion'))
    .option('--if-version <version>', 'fail unless the key has this version', wholeNumber)
    .option('--json', 'print the new version as JSON')
    .action(put);

  command(program, 'get <store> <bucket> <key>', {
    group: 'Keys',
    summary: "write a key's value to standard output",
    examples: ['bladefs get ./data photos 2026/cat.jpg > cat.jpg', 'bladefs get ./data logs today --start 0 --end 99'],
  })
    .option('--start <offset>', 'the first byte', wholeNumber)
    .option('--end <offset>', 'the last byte, included', wholeNumber)
    .option(...SNAPSHOT_OPTION)
    .action(get);

  const listing = command(program, 'keys <store> <bucket>', {
    group: 'Keys',
    summary: "list a bucket's keys in byte order",
    examples: [
      'bladefs keys ./data photos --prefix 2026/',
      'bladefs keys ./data photos --reverse --limit 10 --json',
      'bladefs keys ./data photos --delimiter /',
    ],
  });
  withBounds(listing)
    .option('--delimiter <text>', 'list the keys that agree up to this text as one prefix')
    .option('--values', 'show each value too: quoted, or in base64 if it is not UTF-8')
    .option('--after <key>', 'only keys after this one')
    .option('--limit <count>', 'at most this many', wholeNumber)
    .option('--reverse', 'last key first')
    .option('-l, --long', 'show sizes and times')
    .option('-0, --null', 'end each key with NUL, for xargs -0')
    .option('--json', 'print JSON, with size, version, time and metadata')
    .option(...SNAPSHOT_OPTION)
    .action(keys);
}
