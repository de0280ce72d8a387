/** The import command: a folder or a tar, into a directory or a bucket. */
import * as hostFs from 'node:fs/promises';
import type { Command } from 'commander';
import type { ServedStore } from '../../adapters/socket/owner-calls.js';
import { writeBucket } from '../../tools/archive/bucket-writer.js';
import type { FileSystem, Tally, TreeEntry } from '../../tools/archive/entries.js';
import { measureFolder, readFolder } from '../../tools/archive/folder-reader.js';
import { writeFolder } from '../../tools/archive/folder-writer.js';
import { command, usageError } from '../command.js';
import { metered, openInput } from '../input.js';
import { print, printJson } from '../output.js';
import { type ReportProgress, showsProgress, withProgress } from '../progress.js';
import { storePath, withStore } from '../store.js';
import { reportingTally, summary } from '../transfer.js';

interface ImportFlags {
  bucket?: string;
  prefix?: string;
  spread?: boolean;
  partition?: string;
  json?: boolean;
}

type Source = (report: ReportProgress) => Promise<{ entries: AsyncIterable<TreeEntry>; tally: Tally }>;

function folderSource(folder: string, dir: string, hardLinks: boolean): Source {
  return async (report) => {
    const options = { hardLinks, storeFolder: await hostFs.stat(dir, { bigint: true }) };
    if (showsProgress()) report(0, await measureFolder(hostFs, folder, options));
    const tally = reportingTally(report);
    return { entries: readFolder(hostFs, folder, tally, options), tally };
  };
}

/** Reads as far as the first entry now, so that a file that is no archive creates nothing. */
async function tarSource(path: string): Promise<Source> {
  const { readTar } = await import('../../tools/archive/tar-reader.js');
  const input = await openInput(path);
  const tally = reportingTally(() => {}, { piped: input.size === undefined });
  let report: ReportProgress = () => {};
  const rest = readTar(
    metered(input.chunks, (bytes) => report(bytes, input.size)),
    input.name,
    tally,
  );
  const first = await rest.next();
  async function* entries() {
    try {
      if (!first.done) yield first.value;
      yield* rest;
    } finally {
      await rest.return(undefined);
    }
  }
  return async (reportProgress) => {
    report = reportProgress;
    return { entries: entries(), tally };
  };
}

async function intoPath(
  store: ServedStore,
  path: string,
  entries: AsyncIterable<TreeEntry>,
  tally: Tally,
  partition?: string,
) {
  await store.fs.promises.mkdir(path, { recursive: true, partition });
  // A view confines the import to its directory, even while other clients of a served store rename things there.
  const view = await store.view({ root: path });
  try {
    await writeFolder(view.fs.promises as unknown as FileSystem, '/', entries, tally, { owners: true });
  } finally {
    await view.close();
  }
}

async function importTree(dir: string, from: string, path: string | undefined, flags: ImportFlags): Promise<void> {
  const { bucket, prefix, spread, partition } = flags;
  if (bucket !== undefined && path !== undefined) throw usageError('give a path or --bucket, not both');
  if (bucket === undefined && (prefix !== undefined || spread)) throw usageError('--prefix and --spread need --bucket');
  if (spread && partition !== undefined) throw usageError('give --spread or --partition, not both');
  if (bucket !== undefined) (await import('../../api/options/key-arguments.js')).checkBucketName(bucket);
  const isFolder = from !== '-' && (await hostFs.stat(from)).isDirectory();
  const source = isFolder
    ? folderSource(await hostFs.realpath(from), dir, bucket === undefined)
    : await tarSource(from);
  const { totals } = await withStore(dir, 'create', (store) =>
    withProgress('Importing', 'bytes', async (report) => {
      const { entries, tally } = await source(report);
      if (bucket === undefined) await intoPath(store, storePath(path ?? '/'), entries, tally, partition);
      else await writeBucket(await store.bucket(bucket, { spread, partition }), entries, tally, prefix);
      return tally;
    }),
  );
  await (flags.json ? printJson(totals) : print(summary('Imported', totals)));
}

export function register(program: Command): void {
  command(program, 'import <store> <source> [path]', {
    group: 'Archives',
    summary: 'copy a folder or a tar into a path or a bucket',
    details:
      'The source is a folder, a tar (plain or gzip), or - for a tar on standard input. What it holds goes into the ' +
      'path, / by default, with its links, modes, owners and times, and nothing lands outside it. ' +
      "With --bucket, each file's path becomes a key. All is on disk when the command ends.",
    examples: [
      'bladefs import ./data ~/photos /photos',
      'bladefs import ./data site.tar.gz /www',
      'xz -dc old.tar.xz | bladefs import ./data - /old',
      'bladefs import ./data ./node_modules --bucket modules --spread',
    ],
  })
    .option('--bucket <name>', 'store the files as keys of this bucket')
    .option('--prefix <text>', 'put this before each key')
    .option('--spread', 'spread a new bucket over the partitions')
    .option('--partition <name>', 'pin a new directory or bucket')
    .option('--json', 'print the totals as JSON')
    .action(importTree);
}
