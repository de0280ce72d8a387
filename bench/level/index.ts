/** `bladefs/level` beside classic-level: batches, gets and iteration. */

import { z } from 'zod';
import { coldAndWarm } from '../harness/cold-warm.js';
import { judge, RATIO_UNITS } from '../harness/goals.js';
import { installAdvice, isInstalled } from '../harness/optional.js';
import { defineBenchmark, mapValues } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { hasPeer } from '../stores/peers.js';
import type { LevelTask } from './subject.js';

export default defineBenchmark({
  title: 'bladefs/level beside classic-level',
  summary: 'One program with one caller runs on both, after the same warm-up and with the same `sync` option.',
  scenario: z.strictObject({
    entries: count,
    value: size,
    batch: count,
    syncedBatch: count,
    cache: size,
    warmUpSeconds: positive,
    seconds: positive,
  }),
  contenders: ['peers', 'leveldb'],
  usesInternals: true,
  async run(settings, run) {
    if (!isInstalled('abstract-level')) return console.error(`level is left out: ${installAdvice('abstract-level')}`);
    const hasRival = run.includes('leveldb', 'peers') && hasPeer('leveldb');
    const kinds: LevelTask['kind'][] = hasRival ? ['bladefs', 'leveldb'] : ['bladefs'];
    const table = run.table({
      title: `${settings.entries.toLocaleString('en')} entries of ${settings.value} bytes, written in random order`,
      unit: 'entries/s',
      rowHeading: 'call',
      columnUnits: RATIO_UNITS,
      note: `A batch has ${settings.batch} puts, and a synced one ${settings.syncedBatch}. LevelDB is compacted first.`,
    });
    for (const group of ['batches', 'gets', 'iteration'] as const) {
      await run.phases(group, ['warm'], async (phases) => {
        const module = new URL('subject.js', import.meta.url);
        const entrants = Object.fromEntries(kinds.map((kind) => [kind, { task: { ...settings, kind, group } }]));
        for (const [phase, standings] of await coldAndWarm(run, { label: group, module, entrants, phases })) {
          for (const what of Object.keys(standings.bladefs)) {
            const rates = mapValues(standings, (figures) => figures[what]);
            const rival = { name: 'classic-level', rate: rates.leveldb?.median };
            table.row(what, { ...rates, ...judge(run, { what, phase, rates, rival, atLeast: 1 }) });
          }
        }
      });
    }
  },
});
