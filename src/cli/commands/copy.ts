/** The cp command: into a store, out of it, or within it. */

import * as hostFs from 'node:fs/promises';
import { posix } from 'node:path';
import type { Command } from 'commander';
import { coded } from '../../base/errors.js';
import { dateMs } from '../../base/timers.js';
import { type FileSystem, type TreeEntry, WHOLE_FILE_BYTES } from '../../tools/archive/entries.js';
import { measureFolder, readFolder } from '../../tools/archive/folder-reader.js';
import { writeFolder } from '../../tools/archive/folder-writer.js';
import { command, forEachOperand, usageError } from '../command.js';
import { type Input, openInput } from '../input.js';
import { printJson } from '../output.js';
import { showsProgress, withProgress } from '../progress.js';
import { type Readable, type SnapshotFlag, storePath, withStore } from '../store.js';
import { reportingTally } from '../transfer.js';

interface CopyFlags extends SnapshotFlag {
  recursive?: boolean;
  json?: boolean;
}

interface Place {
  fs: FileSystem;
  path: string;
}

function isInStore(operand: string): boolean {
  return operand.startsWith(':');
}

function placeOf(store: Readable, operand: string): Place {
  if (!isInStore(operand)) return { fs: hostFs, path: operand };
  return { fs: store.fs.promises as unknown as FileSystem, path: storePath(operand.slice(1)) };
}

/** The path with its symbolic links resolved, as far as it exists. Its parent must. */
function resolved({ fs, path }: Place): Promise<string> {
  return fs.realpath(path).catch(async () => posix.join(await fs.realpath(posix.dirname(path)), posix.basename(path)));
}

async function* asEntry(input: Input): AsyncGenerator<TreeEntry> {
  const attributes = { path: '', mode: 0o644, uid: 0, gid: 0, mtimeMs: dateMs() };
  yield { ...attributes, kind: 'file', size: WHOLE_FILE_BYTES + 1, read: async () => input.chunks };
}

/** `store` is where the sources are read. */
async function copy(store: Readable, dir: string, sources: string[], to: Place, flags: CopyFlags, piped?: Input) {
  const intoDirectory = (await to.fs.stat(to.path).catch(() => undefined))?.isDirectory();
  if (!intoDirectory && (sources.length > 1 || (to.path.endsWith('/') && !flags.recursive))) {
    throw coded('ENOTDIR', `the target ${to.path} is not a directory`);
  }
  const storeFolder = await hostFs.stat(dir, { bigint: true });
  return withProgress('Copying', 'bytes', async (report) => {
    const tally = reportingTally(report, { piped: piped !== undefined });
    await forEachOperand(sources, async (source) => {
      if (piped) return writeFolder(to.fs, await resolved(to), asEntry(piped), tally);
      const from = placeOf(store, source);
      const stats = await (flags.recursive ? from.fs.lstat(from.path) : from.fs.stat(from.path));
      if (stats.isDirectory() && !flags.recursive) throw coded('EISDIR', `${source} is a directory: add -r to copy it`);
      if (!stats.isFile() && !stats.isDirectory() && !stats.isSymbolicLink()) {
        throw coded('EINVAL', `${source} is a device or a pipe: give - and redirect it to standard input`);
      }
      const name = posix.basename(from.path).replace(/^\.\.$/, '.');
      const place = { fs: to.fs, path: intoDirectory ? `${to.path}/${name}` : to.path };
      // A link is copied as a link, and replaces what it is copied over.
      const [root, target] = stats.isSymbolicLink()
        ? [from.path, place.path]
        : [await resolved(from), await resolved(place)];
      if (from.fs === to.fs && `${target}/`.startsWith(root.replace(/\/?$/, '/'))) {
        throw coded('EINVAL', `cannot copy ${source} into itself`);
      }
      const options = { hardLinks: true, storeFolder: from.fs === hostFs ? storeFolder : undefined };
      if (showsProgress())
        report(tally.totals.bytes, tally.totals.bytes + (await measureFolder(from.fs, root, options)));
      await writeFolder(to.fs, target, readFolder(from.fs, root, tally, options), tally);
    });
    return tally.totals;
  });
}

async function cp(dir: string, operands: string[], flags: CopyFlags): Promise<void> {
  if (operands.length < 2) throw usageError('cp needs a source and a target');
  const sources = operands.slice(0, -1);
  const target = operands.at(-1)!;
  if (target === '-') throw usageError('to write a file to standard output, use "bladefs cat"');
  if (!isInStore(target) && !sources.every(isInStore)) {
    throw usageError(
      'mark paths in the store with a colon: "cp <store> file :/path" copies in, "cp <store> :/path file" out',
    );
  }
  if (sources.includes('-') && sources.length > 1) throw usageError('- must be the only source');
  if (flags.snapshot !== undefined && !sources.every(isInStore))
    throw usageError('with --snapshot, every source starts with a colon');
  const piped = sources[0] === '-' ? await openInput('-') : undefined;
  // A mistyped source should not leave a new store behind.
  if (sources.length === 1 && !piped && !isInStore(sources[0])) await hostFs.lstat(sources[0]);
  const access = !isInStore(target) ? 'read' : sources.some(isInStore) ? 'write' : 'create';
  const totals = await withStore(dir, access, async (store) => {
    const from = flags.snapshot === undefined ? store : await store.snapshots.open(flags.snapshot);
    return copy(from, dir, sources, placeOf(store, target), flags, piped);
  });
  if (flags.json) await printJson(totals);
}

export function register(program: Command): void {
  command(program, 'cp <store> <paths...>', {
    group: 'Files',
    summary: 'copy files into, out of or within a store',
    details:
      'A path in the store starts with a colon; any other is on the host, and - is standard input. ' +
      'Modes, times and links are kept. A file that is copied over is replaced whole or not at all.',
    examples: [
      'bladefs cp ./data report.pdf :/docs/',
      'bladefs cp -r ./data :/docs ./docs-copy',
      'bladefs cp ./data :/docs/report.pdf :/docs/old.pdf',
      'pg_dump shop | bladefs cp ./data - :/dumps/shop.sql',
    ],
  })
    .usage('[options] <store> <source...> <target>')
    .option('-r, --recursive', 'copy directories with all they hold')
    .option('--json', 'print the totals as JSON')
    .option('--snapshot <name>', 'copy from this snapshot, to the host or into the store')
    .action(cp);
}
