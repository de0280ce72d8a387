/** The commands on a bucket's keys: put, get and keys. */
import { type Command, Option } from 'commander';
import { coded } from '../../base/errors.js';
import { command, durationMs, parsedBy, wholeNumber } from '../command.js';
import { formatTime } from '../format.js';
import { metered, openInput } from '../input.js';
import { printJson, printJsonArray, shown, write, writeAll } from '../output.js';
import { withProgress } from '../progress.js';
import { SNAPSHOT_OPTION, type SnapshotFlag, withReadable, withStore } from '../store.js';

interface PutFlags {
  ttl?: number;
  metadata?: Record<string, unknown>;
  ifAbsent?: boolean;
  ifVersion?: number;
  json?: boolean;
}

interface KeysFlags extends SnapshotFlag {
  prefix?: string;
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

function keys(dir: string, name: string, flags: KeysFlags): Promise<void> {
  const { prefix, after, limit, reverse } = flags;
  return withReadable(dir, flags, async (store) => {
    const heads = (await store.bucket(name, { create: false })).list({ prefix, after, limit, reverse });
    if (flags.json) return printJsonArray(heads);
    async function* lines() {
      for await (const { key, size, mtimeMs } of heads) {
        const figures = flags.long ? `${String(size).padStart(12)}  ${formatTime(mtimeMs)}  ` : '';
        yield figures + shown(key) + (flags.null ? '\0' : '\n');
      }
    }
    await writeAll(lines());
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

  command(program, 'keys <store> <bucket>', {
    group: 'Keys',
    summary: "list a bucket's keys in byte order",
    examples: ['bladefs keys ./data photos --prefix 2026/', 'bladefs keys ./data photos --reverse --limit 10 --json'],
  })
    .option('--prefix <text>', 'only keys that start so')
    .option('--after <key>', 'only keys after this one')
    .option('--limit <count>', 'at most this many', wholeNumber)
    .option('--reverse', 'last key first')
    .option('-l, --long', 'show sizes and times')
    .option('-0, --null', 'end each key with NUL, for xargs -0')
    .option('--json', 'print JSON, with size, version, time and metadata')
    .option(...SNAPSHOT_OPTION)
    .action(keys);
}
