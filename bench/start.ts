/** `npm start`: imports a real tree into a spread bucket, reopens the store, and verifies every byte. */

import { createReadStream, readdirSync, readFileSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { type Bucket, open, type Store } from 'bladefs';
import { Command } from 'commander';
import { coded, messageOf } from '#dist/base/errors.js';
import { formatSize, MIB } from '#dist/base/units.js';
import { withProgress } from '#dist/cli/progress.js';
import { allocatedBytes } from './harness/host.js';
import { PROJECT_ROOT } from './harness/project.js';
import { withScratch } from './harness/scratch.js';
import { markdownTable, withUnit } from './harness/text-report.js';
import { drive, secondsOf, verify } from './harness/workload.js';

interface SourceFile {
  key: string;
  path: string;
  sizeBytes: number;
  mtimeMs: number;
}

const CALLERS = 64;
/** Larger files are streamed, so memory stays flat. */
const WHOLE_FILE_BYTES = MIB;

const whole = (value: number | undefined) => (value ?? 0).toLocaleString('en');

/** The regular files below `root`. Symbolic links are not followed. */
function* filesBelow(root: string, prefix = ''): Generator<SourceFile> {
  for (const entry of readdirSync(root, { withFileTypes: true })) {
    const path = join(root, entry.name);
    if (entry.isDirectory()) yield* filesBelow(path, `${prefix}${entry.name}/`);
    if (!entry.isFile()) continue;
    const { size, mtimeMs } = statSync(path);
    yield { key: prefix + entry.name, path, sizeBytes: size, mtimeMs };
  }
}

const hasChanged = ({ path, mtimeMs }: SourceFile) => statSync(path, { throwIfNoEntry: false })?.mtimeMs !== mtimeMs;

const totalBytes = (files: SourceFile[]) => files.reduce((sum, file) => sum + file.sizeBytes, 0);

function forEachFile(label: string, files: SourceFile[], work: (file: SourceFile) => Promise<unknown>) {
  const total = totalBytes(files);
  let doneBytes = 0;
  return withProgress(label, 'bytes', (report) =>
    drive({ callers: CALLERS, count: files.length }, async (index) => {
      const file = files[index];
      await work(file).catch((error) => Promise.reject(coded(error.code, `${file.path}: ${messageOf(error)}`, error)));
      doneBytes += file.sizeBytes;
      report(doneBytes, total);
    }),
  );
}

async function put(bucket: Bucket, { key, path, sizeBytes }: SourceFile): Promise<void> {
  await bucket.put(key, sizeBytes <= WHOLE_FILE_BYTES ? readFileSync(path) : createReadStream(path));
}

/** Compares the value with the file itself, a piece at a time. */
async function compare(bucket: Bucket, { key, path }: SourceFile): Promise<void> {
  const size = (await bucket.head(key))?.size;
  verify(size === statSync(path).size, 'the value is missing or has another size');
  if (size <= WHOLE_FILE_BYTES) return verify((await bucket.get(key))?.equals(readFileSync(path)), 'the bytes differ');
  let start = 0;
  for await (const piece of createReadStream(path, { highWaterMark: WHOLE_FILE_BYTES })) {
    verify((await bucket.get(key, { start, end: start + piece.length - 1 }))?.equals(piece), 'the bytes differ');
    start += piece.length;
  }
}

function printRate(verb: string, files: SourceFile[], seconds: number): void {
  const bytes = totalBytes(files);
  const rates = `${whole(Math.round(files.length / seconds))} files/s, ${withUnit(bytes / MIB / seconds, 'MiB/s')}`;
  console.log(`${verb} ${whole(files.length)} files, ${formatSize(bytes)}, in ${seconds.toFixed(2)} s: ${rates}`);
}

async function partitionTable(store: Store): Promise<string> {
  const { partitions } = await store.stats();
  return markdownTable({
    headings: ['partition', 'used', 'index', 'written', 'records', 'syncs', 'checkpoints', 'p50', 'p99'],
    rows: partitions.map(({ name, space, device, journal, streams: [own] }) => [
      name,
      ...[space?.usedBytes, space?.indexBytes, device?.writtenBytes].map((bytes) => formatSize(bytes ?? 0)),
      ...[journal?.records, device?.syncs, journal?.checkpoints].map(whole),
      ...[own?.latency.p50Ms, own?.latency.p99Ms].map((ms) => withUnit(ms ?? 0, 'ms')),
    ]),
  });
}

async function importAndVerify(files: SourceFile[], directory: string, partitions: number | undefined): Promise<void> {
  const writer = await open(directory, { partitions });
  const target = await writer.bucket('tree', { spread: true });
  const putSeconds = await secondsOf(() => forEachFile('Importing', files, (file) => put(target, file)));
  const table = await partitionTable(writer);
  printRate('Imported', files, putSeconds + (await secondsOf(() => writer.close())));

  const startMs = performance.now();
  const reader = await open(directory);
  console.log(`Closed, and reopened in ${withUnit(performance.now() - startMs, 'ms')}`);
  const source = await reader.bucket('tree');
  const changed = new Set<SourceFile>();
  const verifySeconds = await secondsOf(async () => {
    await forEachFile('Verifying', files, (file) =>
      compare(source, file).catch((error) => (hasChanged(file) ? changed.add(file) : Promise.reject(error))),
    );
    let keys = 0;
    for await (const _ of source.list()) keys++;
    verify(keys === files.length, `the bucket lists ${keys} keys for ${files.length} files`);
  });
  await reader.close();
  const verified = files.filter((file) => !changed.has(file));
  printRate('Verified', verified, verifySeconds);
  for (const { path } of changed) console.log(`Not compared, since it changed after the import began: ${path}`);
  console.log(`\n${table}\n\nThe store took ${formatSize(allocatedBytes(directory))} of the disk, journals included.`);
}

async function main(folder: string | undefined, flags: { partitions?: number; dir?: string }): Promise<void> {
  // npm runs scripts in the checkout, and says where the user stood.
  const fromUser = (path: string) => resolve(process.env.INIT_CWD ?? '.', path);
  const root = folder === undefined ? join(PROJECT_ROOT, 'node_modules') : fromUser(folder);
  const files = [...filesBelow(root)];
  console.log(`Importing ${root} into a bucket spread over the partitions; every put is synced.`);
  const parent = flags.dir === undefined ? join(PROJECT_ROOT, 'build') : fromUser(flags.dir);
  await withScratch(parent, (directory) => importAndVerify(files, directory, flags.partitions));
}

try {
  await new Command('npm start --')
    .argument('[folder]', "the tree to import (default: the checkout's node_modules)")
    .option('--partitions <n>', 'how many partitions (default: one for each core, at most 4)', Number)
    .option('--dir <directory>', 'where to make the temporary store (default: build)')
    .action(main)
    .parseAsync();
} catch (error) {
  console.error(`error: ${messageOf(error)}`);
  process.exit(1);
}
