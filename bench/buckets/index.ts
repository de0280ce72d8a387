/** `update` of one key and a scan with values, beside LMDB, LevelDB and SQLite. */

import { z } from 'zod';
import { coldAndWarm } from '../harness/cold-warm.js';
import { judge, RATIO_UNITS } from '../harness/goals.js';
import { defineBenchmark, mapValues } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { hasPeer } from '../stores/peers.js';
import type { BucketTask } from './subject.js';

const PEERS = ['lmdb', 'leveldb', 'sqlite'] as const;
const MODULE = new URL('subject.js', import.meta.url);

export default defineBenchmark({
  title: 'Updates and scans beside LMDB, LevelDB and SQLite',
  summary:
    'Many callers count on one key, each waiting for its sync. Then one caller reads every entry of a large table.',
  scenario: z.strictObject({
    partitions: count,
    cache: size,
    update: z.strictObject({ callers: count, warmUpSeconds: positive, seconds: positive }),
    scan: z.strictObject({ entries: count, size }),
  }),
  contenders: ['peers', ...PEERS],
  async run({ partitions, cache, update, scan }, run) {
    const peers = PEERS.filter((name) => run.includes(name, 'peers') && hasPeer(name));

    async function compare(what: string, work: BucketTask['work'], rival: string, atLeast: number) {
      const kinds = ['bladefs', ...peers] as const;
      const entrants = Object.fromEntries(kinds.map((kind) => [kind, { task: { kind, partitions, cache, work } }]));
      const standings = (await coldAndWarm(run, { label: what, module: MODULE, entrants, phases: ['warm'] })).get(
        'warm',
      )!;
      const rates = mapValues(standings, ({ rate }) => rate);
      const ratios = judge(run, {
        what,
        phase: 'warm',
        rates,
        rival: { name: rival, rate: rates[rival]?.median },
        atLeast,
      });
      return { standings, columns: { ...rates, ...ratios } };
    }

    await run.phases('update', ['warm'], async () => {
      const { columns } = await compare('update of one key', update, 'sqlite', 0.5);
      const note = 'The ratio is to SQLite. Every contender commits all the increments that are waiting with one sync.';
      run
        .table({
          title: 'Synced increments of one key',
          unit: 'updates/s',
          rowHeading: 'callers',
          columnUnits: RATIO_UNITS,
          note,
        })
        .row(String(update.callers), columns);
    });

    const rowHeading = 'keys put';
    const scans = run.table({
      title: `A scan of ${scan.entries.toLocaleString('en')} entries with values of ${scan.size} bytes`,
      unit: 'entries/s',
      rowHeading,
      columnUnits: RATIO_UNITS,
      note: 'The ratio is to LevelDB, which is compacted first and read 1,000 entries at a time.',
    });
    const growth = run.table({ title: "Growth of the process's memory during a scan", unit: 'MiB', rowHeading });
    for (const order of ['sorted', 'scattered']) {
      await run.phases(`scan/${order}`, ['warm'], async () => {
        const work = { ...scan, isSorted: order === 'sorted' };
        const { standings, columns } = await compare(`scan, keys put ${order}`, work, 'leveldb', 1);
        scans.row(order, columns);
        growth.row(
          order,
          mapValues(standings, ({ growthMib }) => growthMib),
        );
      });
    }
  },
});
