/** Small-file calls on `store.fs` beside the same calls on `node:fs`. */

import { z } from 'zod';
import { defineBenchmark, mapValues } from '../harness/run.js';
import { count, positive, size, sizeLabel } from '../harness/scenario.js';
import { drive, secondsOf, seededRandom, valueAt, verify } from '../harness/workload.js';
import { type FileSystem, type Mount, mountHost, mountStore } from '../stores/mount.js';

const scenario = z.strictObject({
  partitions: count,
  cache: size,
  fileSize: size,
  files: count,
  directories: count,
  callers: z.array(count),
  seconds: positive,
});

type Scenario = z.infer<typeof scenario>;

/** A number of callers of the promise API, or one caller of the synchronous one. */
type Style = number | 'sync';

const GOALS = { create: 3, 'create, flush aside': undefined, readFile: 5, stat: 3 };

interface Calls {
  writeFile(path: string, data: Buffer): unknown;
  readFile(path: string): Buffer | Promise<Buffer>;
  stat(path: string): { size: number } | Promise<{ size: number }>;
}

function callsOf(fs: FileSystem, style: Style): Calls {
  if (style !== 'sync') return fs.promises;
  return { writeFile: fs.writeFileSync, readFile: fs.readFileSync, stat: fs.statSync };
}

async function trial({ fs, root, settle }: Mount, round: number | 'warm-up', style: Style, settings: Scenario) {
  const { fileSize, files, directories, seconds } = settings;
  const callers = style === 'sync' ? 1 : style;
  const { writeFile, readFile, stat } = callsOf(fs, style);
  const tree = `${root}/tree-${round}`;
  const paths = Array.from({ length: files }, (_, index) => `${tree}/d${index % directories}/f${index}`);
  for (let index = 0; index < directories; index++) fs.mkdirSync(`${tree}/d${index}`, { recursive: true });
  const create = (index: number) => writeFile(paths[index], valueAt(index, fileSize));
  const callSeconds = await secondsOf(() => drive({ callers, count: files }, create));
  const flushSeconds = await secondsOf(settle);

  // This also fills the cache.
  for (const [index, path] of paths.entries()) {
    verify(fs.readFileSync(path).equals(valueAt(index, fileSize)), `the bytes of ${path}`);
  }
  const random = seededRandom(1);
  async function rateOf(sizeAt: (path: string) => Promise<number>): Promise<number> {
    const step = async () => verify((await sizeAt(paths[Math.floor(random() * files)])) === fileSize, "a file's size");
    await drive({ callers, seconds: seconds / 5 }, step);
    const startMs = performance.now();
    const calls = await drive({ callers, seconds }, step);
    return (calls * 1000) / (performance.now() - startMs);
  }
  const rates: Record<keyof typeof GOALS, number> = {
    create: files / (callSeconds + flushSeconds),
    'create, flush aside': files / callSeconds,
    readFile: await rateOf(async (path) => (await readFile(path)).length),
    stat: await rateOf(async (path) => (await stat(path)).size),
  };
  return rates;
}

export default defineBenchmark({
  title: 'store.fs beside node:fs',
  summary: 'Creating small files, reading them from the cache and asking for their attributes.',
  scenario,
  async run(settings, run) {
    const store = mountStore({ partitions: settings.partitions, cacheBytes: settings.cache });
    for (const style of [...settings.callers, 'sync'] as const) {
      await run.cell(style === 'sync' ? style : `promises/x${style}`, async () => {
        const label = style === 'sync' ? 'synchronous calls' : `promises ×${style}`;
        const first = { bladefs: 0, 'node:fs': 0 };
        const figures = await run.keepingOpen({ bladefs: store, host: mountHost }, async (mounts) => {
          first.bladefs = (await trial(mounts.bladefs, 'warm-up', style, settings)).create;
          first['node:fs'] = (await trial(mounts.host, 'warm-up', style, settings)).create;
          return run.compareMany(
            label,
            mapValues(mounts, (mount) => (_: string, round: number) => trial(mount, round, style, settings)),
          );
        });
        const table = run.table({
          title: `Files of ${sizeLabel(settings.fileSize)}, ${label}`,
          unit: 'calls/s',
          rowHeading: 'call',
          columnUnits: { ratio: '×' },
        });
        table.row('create, new store', { ...first, ratio: first.bladefs / first['node:fs'] });
        for (const call of Object.keys(GOALS) as Array<keyof typeof GOALS>) {
          const ratio = figures.bladefs[call].median / figures.host[call].median;
          table.row(call, { bladefs: figures.bladefs[call], 'node:fs': figures.host[call], ratio });
          const atLeast = GOALS[call];
          if (style === 'sync' || !atLeast) continue;
          run.target({
            name: `${call} ×${style}, of node:fs/promises`,
            row: `×${style}, of node:fs/promises`,
            part: call,
            value: ratio,
            unit: '×',
            atLeast,
          });
        }
      });
    }
  },
});
