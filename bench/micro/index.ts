/** Micro-benchmarks of the engine's mechanisms, timed by tinybench. */

import { Bench } from 'tinybench';
import { z } from 'zod';
import { defineBenchmark, mapValues } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { verify } from '../harness/workload.js';
import { PARTS } from './parts.js';

/** Operations in one sample: a single one is quicker than reading the clock. */
const BATCH = 1000;

function nanosecondsOf(operation: () => void, seconds: number): number {
  const bench = new Bench({
    time: seconds * 1000,
    iterations: 8,
    warmupTime: seconds * 250,
    warmupIterations: 4,
    throws: true,
  });
  bench.add('batch', () => {
    for (let done = 0; done < BATCH; done++) operation();
  });
  const [{ result }] = bench.runSync();
  verify(result.state === 'completed', 'tinybench did not finish');
  return (result.latency.mean * 1e6) / BATCH;
}

export default defineBenchmark({
  title: "The engine's parts",
  summary: 'The ring, the tree, the allocator and the cache, each alone on one thread with no device.',
  scenario: z.strictObject({ seconds: positive, treeKeys: count, cache: size }),
  usesInternals: true,
  async run({ seconds, ...sizes }, run) {
    const table = run.table({ title: 'Time for an operation', unit: 'ns', rowHeading: 'operation' });
    for (const [part, setUp] of Object.entries(PARTS)) {
      await run.cell(part, async () => {
        const trials = mapValues(setUp(sizes), (operation) => () => nanosecondsOf(operation, seconds));
        const figures = await run.compare(part, trials);
        for (const [name, time] of Object.entries(figures)) {
          table.row(`${part}: ${name}`, { time });
          run.headlines.push({ row: part, part: name, value: time.median, unit: 'ns' });
        }
      });
    }
  },
});
