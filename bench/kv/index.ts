/** The key-file benchmark: buckets beside plain files, LMDB, LevelDB and SQLite. */

import { type Chart, type Target, VARIANTS } from '../harness/result.js';
import { defineBenchmark } from '../harness/run.js';
import { PEERS } from '../stores/peers.js';
import { BEST_PEER } from './contest.js';
import { measureSpace, measureStart } from './footprint.js';
import { measureCachedGets, measureUncachedGets } from './gets.js';
import { measurePuts } from './puts.js';
import { scenario } from './scenario.js';
import { measureStreams } from './streams.js';

/** The cells that have a goal against the best peer. */
function chartOf(targets: Target[]): Chart {
  const suffix = `, of ${BEST_PEER}`;
  const charted = targets.filter(({ row, variant }) => row?.endsWith(suffix) && !variant);
  const groups = [...new Set(charted.map(({ row }) => row!))].map((row) => ({
    label: row.slice(0, -suffix.length),
    bars: charted
      .filter((target) => target.row === row)
      .map(({ phase, value, atLeast }) => ({ series: phase!, value, goal: atLeast })),
  }));
  return { title: "bladefs's rate as a multiple of the best peer's (longer is better)", baseline: BEST_PEER, groups };
}

export default defineBenchmark({
  title: 'Buckets beside four key-file stores',
  summary: 'Synced puts, gets, streams and space, with the same durability, cache budget and incompressible values.',
  scenario,
  contenders: ['peers', ...Object.keys(PEERS), ...VARIANTS, 'log', 'getSync'],
  async run(settings, run) {
    await measurePuts(settings, run);
    await measureCachedGets(settings, run, 'get');
    await measureCachedGets(settings, run, 'getInto');
    await run.phases('uncached', ['warm'], () => measureUncachedGets(settings, run));
    await run.phases('stream', ['warm'], () => measureStreams(settings, run));
    await measureSpace(settings, run);
    await run.phases('start', ['cold'], () => measureStart(settings, run));
    run.chart = chartOf(run.targets);
  },
});
