/** The commands that look at files: ls, cat, stat and du. */
import type { Stats } from 'node:fs';
import { type Command, Option } from 'commander';
import { type ByteString, fromByteString, toByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { formatLevels } from '../../qos/score.js';
import { asPathArgument } from '../../tools/archive/entries.js';
import { diskUsage, type Usage } from '../../tools/du.js';
import { command, forEachOperand, reportFailure, wholeNumber } from '../command.js';
import { formatCount, formatTime } from '../format.js';
import { print, printJson, printJsonArray, shown, write, writeAll } from '../output.js';
import { type Readable, SNAPSHOT_OPTION, type SnapshotFlag, storePath, withReadable, withStore } from '../store.js';

const TYPE_LETTERS = { file: '-', directory: 'd', symlink: 'l' };
const STATS_AT_ONCE = 64;

type Description = Awaited<ReturnType<typeof describe>>;

/** In bytes, since a name need not be UTF-8. */
interface Named {
  path: ByteString;
  name: ByteString;
}

interface ListFlags extends SnapshotFlag {
  long?: boolean;
  recursive?: boolean;
  directory?: boolean;
  humanReadable?: boolean;
  json?: boolean;
}

function typeOf(stats: Pick<Stats, 'isDirectory' | 'isSymbolicLink'>): keyof typeof TYPE_LETTERS {
  return stats.isDirectory() ? 'directory' : stats.isSymbolicLink() ? 'symlink' : 'file';
}

async function describe(store: Readable, bytes: ByteString) {
  const path = fromByteString(bytes);
  const stats = await store.fs.promises.lstat(asPathArgument(bytes));
  const { size, nlink, uid, gid, ino, atimeMs, mtimeMs, ctimeMs, birthtimeMs } = stats;
  const target = stats.isSymbolicLink() ? await store.fs.promises.readlink(asPathArgument(bytes)) : undefined;
  const times = { atimeMs, mtimeMs, ctimeMs, birthtimeMs };
  const space = { size, allocatedBytes: stats.blocks * 512 };
  return { path, type: typeOf(stats), target, ...space, mode: stats.mode & 0o7777, nlink, uid, gid, ino, ...times };
}

/** As `ls -l` spells them: `drwxr-xr-x`. */
function modeLetters({ type, mode }: Description): string {
  const letters = [...'rwxrwxrwx'].map((letter, bit) => (mode & (0o400 >> bit) ? letter : '-'));
  for (const [index, letter] of [...'sst'].entries()) {
    const at = index * 3 + 2;
    if (mode & (0o4000 >> index)) letters[at] = letters[at] === 'x' ? letter : letter.toUpperCase();
  }
  return TYPE_LETTERS[type] + letters.join('');
}

/** The paths that `ls` shows for one operand, each with the name to show it by. */
async function* listed(store: Readable, path: string, flags: ListFlags, whole: boolean): AsyncGenerator<Named> {
  // As with ls, a link to a directory is listed as that directory, except in the long form.
  const own = await store.fs.promises.lstat(path);
  const followed = own.isSymbolicLink() && !flags.long ? await store.fs.promises.stat(path).catch(() => own) : own;
  const bytes = toByteString(path);
  if (flags.directory || !followed.isDirectory()) return yield { path: bytes, name: bytes };
  async function* inside(directory: ByteString): AsyncGenerator<Named> {
    for await (const entry of await store.fs.promises.opendir(asPathArgument(directory), { encoding: 'latin1' })) {
      const child = `${directory.replace(/\/+$/, '')}/${entry.name}`;
      yield { path: child, name: whole ? child : entry.name };
      if (flags.recursive && entry.isDirectory()) yield* reporting(inside(child));
    }
  }
  yield* inside(bytes);
}

/** A directory that cannot be read is reported, and the listing goes on. */
async function* reporting<T>(items: AsyncIterable<T>): AsyncGenerator<T> {
  try {
    yield* items;
  } catch (error) {
    if (codeOf(error) === 'ECLOSED') throw error;
    reportFailure(error);
  }
}

/** Asks for many at once, which matters on a served store. A name that has gone since it was listed is left out. */
async function* described(store: Readable, names: AsyncIterable<Named>) {
  const pending: Array<Promise<(Description & { name: string }) | undefined>> = [];
  async function* take(keep: number) {
    while (pending.length > keep) {
      const description = await pending.shift();
      if (description) yield description;
    }
  }
  for await (const { path, name } of names) {
    const unlessGone = (error: unknown) => void (codeOf(error) === 'ENOENT' || reportFailure(error));
    pending.push(
      describe(store, path).then((description) => ({ name: fromByteString(name), ...description }), unlessGone),
    );
    yield* take(STATS_AT_ONCE);
  }
  yield* take(0);
}

function ls(dir: string, operands: string[], flags: ListFlags): Promise<void> {
  const paths = operands.length > 0 ? operands.map(storePath) : ['/'];
  return withReadable(dir, flags, (store) => {
    async function* names() {
      for (const path of paths) yield* reporting(listed(store, path, flags, paths.length > 1 || !!flags.recursive));
    }
    async function* shortLines() {
      for await (const { name } of names()) yield `${shown(fromByteString(name))}\n`;
    }
    async function* longLines() {
      for await (const entry of described(store, names())) {
        const size = flags.humanReadable ? formatSize(entry.size) : String(entry.size);
        const owner = `${String(entry.nlink).padStart(3)} ${`${entry.uid}:${entry.gid}`.padStart(9)}`;
        const name = shown(entry.target === undefined ? entry.name : `${entry.name} -> ${entry.target}`);
        yield `${modeLetters(entry)} ${owner} ${size.padStart(11)}  ${formatTime(entry.mtimeMs)}  ${name}\n`;
      }
    }
    if (flags.json) return printJsonArray(described(store, names()));
    return writeAll(flags.long ? longLines() : shortLines());
  });
}

function cat(dir: string, paths: string[], flags: SnapshotFlag): Promise<void> {
  return withReadable(dir, flags, (store) =>
    forEachOperand(paths.map(storePath), async (path) => {
      for await (const chunk of store.fs.createReadStream(path, { highWaterMark: 256 * 1024 })) await write(chunk);
    }),
  );
}

function stat(dir: string, operand: string, flags: { dereference?: boolean; json?: boolean }): Promise<void> {
  return withStore(dir, 'read', async (store) => {
    const path = flags.dereference ? await store.fs.promises.realpath(storePath(operand)) : storePath(operand);
    const entry = await describe(store, toByteString(path));
    const placed = entry.type === 'symlink' ? undefined : await store.locate(path);
    const qos = placed && (await store.qos.get(path));
    if (flags.json) return printJson({ ...entry, partition: placed?.partition, qos });
    const fields = {
      path,
      type: entry.type,
      target: entry.target,
      size: `${formatCount(entry.size)} bytes (${formatSize(entry.allocatedBytes)} allocated)`,
      mode: `${entry.mode.toString(8).padStart(4, '0')} (${modeLetters(entry)})`,
      owner: `${entry.uid}:${entry.gid}`,
      links: entry.nlink,
      inode: entry.ino,
      partition: placed?.partition,
      qos: formatLevels(qos ?? {}) || undefined,
      modified: formatTime(entry.mtimeMs),
      changed: formatTime(entry.ctimeMs),
      created: formatTime(entry.birthtimeMs),
    };
    const present = Object.entries(fields).filter(([, value]) => value !== undefined);
    await print(present.map(([name, value]) => `${name.padStart(9)}: ${shown(String(value))}`).join('\n'));
  });
}

function du(
  dir: string,
  operands: string[],
  flags: SnapshotFlag & { summarize?: boolean; depth?: number; json?: boolean },
) {
  const paths = operands.length > 0 ? operands.map(storePath) : ['/'];
  const depth = flags.summarize ? 0 : flags.depth;
  const line = (size: string, allocated: string, files: string, path: string) =>
    `${size.padStart(9)}  ${allocated.padStart(9)}  ${files.padStart(9)}  ${path}\n`;
  return withReadable(dir, flags, (store) => {
    async function* usages(): AsyncGenerator<Usage> {
      for (const path of paths) yield* reporting(diskUsage(store.walk(path, { order: 'name' }), depth));
    }
    async function* lines() {
      let heading = line('size', 'allocated', 'files', 'path');
      for await (const { bytes, allocatedBytes, files, path } of usages()) {
        yield heading + line(formatSize(bytes), formatSize(allocatedBytes), formatCount(files), shown(path));
        heading = '';
      }
    }
    return flags.json ? printJsonArray(usages()) : writeAll(lines());
  });
}

export function register(program: Command): void {
  command(program, 'ls <store> [paths...]', {
    group: 'Files',
    summary: 'list a directory',
    details: 'Names come in byte order, those with a leading dot too.',
    examples: ['bladefs ls ./data', 'bladefs ls -lh ./data /logs', 'bladefs ls -R --json ./data /photos'],
  })
    .helpOption('--help')
    .option('-l, --long', 'show mode, links, owner, size and time')
    .option('-h, --human-readable', 'show sizes as 1.5 MiB')
    .option('-R, --recursive', 'list everything below, by whole path')
    .option('-d, --directory', 'list a directory itself, not what it holds')
    .addOption(new Option('-a, --all').hideHelp())
    .option('--json', 'print JSON')
    .option(...SNAPSHOT_OPTION)
    .action(ls);

  command(program, 'cat <store> <paths...>', {
    group: 'Files',
    summary: 'write files to standard output',
    examples: ['bladefs cat ./data /logs/today.log | grep error'],
  })
    .option(...SNAPSHOT_OPTION)
    .action(cat);

  command(program, 'stat <store> <path>', {
    group: 'Files',
    summary: "show a file's size, mode, times, partition and QoS",
    examples: ['bladefs stat ./data /logs/today.log', 'bladefs stat ./data /logs --json'],
  })
    .option('-L, --dereference', 'follow a symbolic link')
    .option('--json', 'print JSON')
    .action(stat);

  command(program, 'du <store> [paths...]', {
    group: 'Files',
    summary: 'show the space below each directory',
    details: 'A file with several names counts once. Holes, and files small enough for the index, allocate nothing.',
    examples: ['bladefs du -d 1 ./data', 'bladefs du -s ./data /logs /photos'],
  })
    .helpOption('--help')
    .option('-s, --summarize', 'show only the total of each path')
    .option('-d, --depth <levels>', 'show directories down to this depth', wholeNumber)
    .addOption(new Option('-h, --human-readable').hideHelp())
    .option('--json', 'print JSON, in bytes')
    .option(...SNAPSHOT_OPTION)
    .action(du);
}
