/** The key-file benchmark: buckets beside plain files, LMDB, LevelDB and SQLite. */

import { defineBenchmark } from '../harness/run.js';
import { measureSpace, measureStart } from './footprint.js';
import { measureCachedGets, measureUncachedGets } from './gets.js';
import { measurePuts } from './puts.js';
import { scenario } from './scenario.js';
import { measureStreams } from './streams.js';

export default defineBenchmark({
  title: 'Buckets beside four key-file stores',
  summary: 'Synced puts, gets, streams and space, with the same durability, cache budget and incompressible values.',
  scenario,
  async run(settings, run) {
    await measurePuts(settings, run);
    await measureCachedGets(settings, run);
    await run.cell('uncached', () => measureUncachedGets(settings, run));
    await run.cell('stream', () => measureStreams(settings, run));
    await measureSpace(settings, run);
    await run.cell('start', () => measureStart(settings, run));
  },
});
