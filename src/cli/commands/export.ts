/** The export command: a directory or a bucket, as a tar. */
import { createWriteStream } from 'node:fs';
import * as hostFs from 'node:fs/promises';
import { dirname } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import { type Command, Option } from 'commander';
import { readBucket } from '../../tools/archive/bucket-reader.js';
import { temporaryBeside } from '../../tools/archive/folder-writer.js';
import { command, interruption, usageError } from '../command.js';
import { print, printJson, write } from '../output.js';
import { withProgress } from '../progress.js';
import { SNAPSHOT_OPTION, type SnapshotFlag, storePath, withReadable } from '../store.js';
import { reportingTally, summary } from '../transfer.js';

interface ExportFlags extends SnapshotFlag {
  bucket?: string;
  prefix?: string;
  output?: string;
  gzip?: boolean;
  order: 'disk' | 'name';
  json?: boolean;
}

/** An archive that is there already stays until the new one is whole. */
async function intoFile(path: string, chunks: AsyncIterable<Buffer>): Promise<void> {
  const present = await hostFs.stat(path).catch(() => undefined);
  if (present && !present.isFile()) return pipeline(chunks, createWriteStream(path));
  const final = present ? await hostFs.realpath(path) : path;
  await hostFs.access(dirname(final), hostFs.constants.W_OK);
  const temporary = temporaryBeside(final);
  try {
    const file = createWriteStream(temporary, { flags: 'wx', mode: present?.mode, flush: true });
    await pipeline(chunks, file, { signal: interruption() });
    await hostFs.rename(temporary, final);
  } catch (error) {
    await hostFs.rm(temporary, { force: true });
    throw error;
  }
}

async function exportTree(dir: string, path: string | undefined, flags: ExportFlags): Promise<void> {
  const { bucket, prefix, order } = flags;
  if (bucket !== undefined && path !== undefined) throw usageError('give a path or --bucket, not both');
  if (bucket === undefined && prefix !== undefined) throw usageError('--prefix needs --bucket');
  const output = flags.output === '-' ? undefined : flags.output;
  if (output === undefined && process.stdout.isTTY) throw usageError('redirect the archive, or name a file with -o');
  if (output === undefined && flags.json) throw usageError('--json needs -o, as the archive takes standard output');
  const { writeTar } = await import('../../tools/archive/tar-writer.js');
  const totals = await withReadable(dir, flags, (store) =>
    withProgress('Exporting', 'bytes', async (report) => {
      const tally = reportingTally(report);
      const deliver = async (chunks: AsyncIterable<Buffer>) => {
        if (output !== undefined) return intoFile(output, chunks);
        for await (const chunk of chunks) await write(chunk);
      };
      const tar =
        bucket === undefined
          ? writeTar(store.walk(await store.fs.promises.realpath(storePath(path ?? '/')), { order }), tally)
          : writeTar(readBucket(await store.bucket(bucket, { create: false }), tally, prefix), tally, '');
      await (flags.gzip || /\.t?gz$/.test(output ?? '') ? pipeline(tar, createGzip(), deliver) : deliver(tar));
      return tally.totals;
    }),
  );
  if (output !== undefined) await (flags.json ? printJson(totals) : print(summary('Exported', totals)));
}

export function register(program: Command): void {
  command(program, 'export <store> [path]', {
    group: 'Archives',
    summary: 'write a directory or a bucket as a tar',
    details:
      "Names in the archive are relative to the path. A tar holds no QoS, pins, keys' metadata or expiry times: for " +
      'those, use "bladefs backup". It is one point in time only if it is of a snapshot.',
    examples: [
      'bladefs export ./data /photos -o photos.tar.gz',
      'bladefs export ./data /www | tar -x -C ./site',
      'bladefs export ./data --bucket photos --prefix 2026/ -o 2026.tar',
    ],
  })
    .option('-o, --output <file>', 'write to this file; a name ending in .gz or .tgz is compressed')
    .option('--bucket <name>', "export this bucket's keys, each key as a path")
    .option('--prefix <text>', 'only keys that start so')
    .option('-z, --gzip', 'compress with gzip')
    .addOption(new Option('--order <order>', 'the order of the files').choices(['disk', 'name']).default('disk'))
    .option('--json', 'print the totals as JSON')
    .option(...SNAPSHOT_OPTION)
    .action(exportTree);
}
