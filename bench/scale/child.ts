/** Fills or probes a large store in a process of its own, and is still writing when it is killed. */

import { childTask } from '../harness/child.js';
import { drive, secondsOf, seededRandom, valueAt, verify } from '../harness/workload.js';
import { openStore } from '../stores/bladefs.js';

export interface ScaleTask {
  job: 'fill' | 'probe';
  directory: string;
  files: number;
  filesPerDirectory: number;
  fileSize: number;
  cacheBytes: number;
  operations: number;
  round: number;
}

export type FillReport = Record<'createsPerSecond' | 'peakBytes', number>;
export type ProbeReport = Record<'openMs' | 'stat' | 'readFile' | 'create' | 'unlink', number>;

const CALLERS = 64;
/** Closer together than the files that share a page of the index. */
const WARMING_STRIDE = 8;

const task = childTask<ScaleTask>();
const { files, filesPerDirectory, fileSize, operations } = task;
const startMs = performance.now();
const store = await openStore(task.directory, { partitions: 1, cacheBytes: task.cacheBytes });
const { fs } = store;
const random = seededRandom(task.round);
const directoryOf = (file: number) => `/files/d${Math.floor(file / filesPerDirectory)}`;
const pathOf = (file: number) => `${directoryOf(file)}/f${file}`;
const anyFile = () => Math.floor(random() * files);

async function fill(): Promise<FillReport> {
  for (let file = 0; file < files; file += filesPerDirectory) fs.mkdirSync(directoryOf(file), { recursive: true });
  const seconds = await secondsOf(async () => {
    await drive({ callers: CALLERS, count: files }, (file) =>
      fs.promises.writeFile(pathOf(file), valueAt(file, fileSize)),
    );
    await store.sync();
  });
  return { createsPerSecond: files / seconds, peakBytes: process.resourceUsage().maxRSS * 1024 };
}

async function readFile(file: number): Promise<void> {
  verify((await fs.promises.readFile(pathOf(file))).equals(valueAt(file, fileSize)), `the bytes of ${pathOf(file)}`);
}

async function microsecondsOf(operation: (index: number) => unknown): Promise<number> {
  return (1e6 * (await secondsOf(() => drive({ callers: 1, count: operations }, operation)))) / operations;
}

async function probe(): Promise<ProbeReport> {
  // The store counts as open when it has answered.
  await readFile(files - 1);
  const openMs = performance.now() - startMs;
  await drive({ callers: CALLERS, count: Math.ceil(files / WARMING_STRIDE) }, (index) =>
    readFile(index * WARMING_STRIDE),
  );
  const added = Array.from({ length: operations }, (_, index) => `${pathOf(anyFile())}.${task.round}.${index}`);
  const pass = async () => ({
    stat: await microsecondsOf(() => fs.promises.stat(pathOf(anyFile()))),
    readFile: await microsecondsOf(() => readFile(anyFile())),
    create: await microsecondsOf((index) => fs.promises.writeFile(added[index], valueAt(index, fileSize))),
    unlink: await microsecondsOf((index) => fs.promises.unlink(added[index])),
  });
  // The first pass warms the compiler, which the larger store's longer warming would otherwise favour.
  await pass();
  return { openMs, ...(await pass()) };
}

const report = task.job === 'fill' ? await fill() : await probe();
await drive({ callers: CALLERS }, (index) => {
  if (index === operations) process.send!(report);
  const file = anyFile();
  return fs.promises.writeFile(`${directoryOf(file)}/busy`, valueAt(file, fileSize));
});
