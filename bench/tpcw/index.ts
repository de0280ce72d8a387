/** The TPC-W-like benchmark: a shop's transactions under a rising load. */

import { z } from 'zod';
import { defineBenchmark, mapValues, type Trial } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { secondsOf } from '../harness/workload.js';
import { Answers, buildImage } from '../sql/dataset.js';
import { mountHost, mountStore, type OpenMount } from '../stores/mount.js';
import { populate, shopSettings } from './shop.js';
import { Visit } from './visit.js';

export default defineBenchmark({
  title: 'TPC-W-like transactions on SQLite',
  summary: 'The same SQLite runs the same shop over store.fs and over node:fs. These are not TPC results.',
  scenario: z.strictObject({
    shop: shopSettings,
    cache: size,
    loads: z.array(positive),
    secondsAtEachLoad: positive,
    transactionsFlatOut: count,
  }),
  async run({ shop, cache, loads, secondsAtEachLoad, transactionsFlatOut }, run) {
    const image = await buildImage(run, (database) => populate(database, shop));
    const answers = new Answers();
    const trial =
      (open: OpenMount): Trial<Record<string, number>> =>
      async (directory) => {
        const mount = await open(directory);
        const visit = await Visit.start(mount, image, shop);
        const outcome: Record<string, number> = {};
        for (const load of loads) {
          const { mean, p99 } = visit.atLoad(load, secondsAtEachLoad);
          Object.assign(outcome, { [`mean ${load}`]: mean, [`p99 ${load}`]: p99 });
        }
        const working = await secondsOf(() => visit.flatOut(transactionsFlatOut));
        answers.check("the shop's pages", visit.answers());
        const closing = await secondsOf(() => {
          visit.close();
          return mount.close();
        });
        return { ...outcome, rate: transactionsFlatOut / (working + closing) };
      };
    const figures = await run.compareMany('transactions', {
      bladefs: trial(mountStore({ partitions: 1, cacheBytes: cache })),
      'node:fs': trial(mountHost),
    });

    const ratio = figures.bladefs.rate.median / figures['node:fs'].rate.median;
    run
      .table({ title: 'Throughput', unit: 'transactions/s', rowHeading: 'load', columnUnits: { ratio: '×' } })
      .row('flat out', { ...mapValues(figures, ({ rate }) => rate), ratio });
    const times = run.table({
      title: 'Response time',
      unit: 'ms',
      rowHeading: 'transactions a second',
      chart: 'lines',
    });
    for (const load of loads) {
      const columns = Object.entries(figures).flatMap(([name, figure]) =>
        ['mean', 'p99'].map((kind) => [`${name} ${kind}`, figure[`${kind} ${load}`]]),
      );
      times.row(String(load), Object.fromEntries(columns));
    }
    run.target({ name: 'throughput, of node:fs', value: ratio, unit: '×', atLeast: 1 });
  },
});
