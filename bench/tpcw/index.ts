/** The TPC-W-like benchmark: a shop's transactions under a rising load. */

import { z } from 'zod';
import { judge, RATIO_UNITS } from '../harness/goals.js';
import { SQL_ENGINE } from '../harness/optional.js';
import { VARIANTS } from '../harness/result.js';
import { defineBenchmark, mapValues } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { secondsOf } from '../harness/workload.js';
import { buildImage } from '../sql/dataset.js';
import { withVariants } from '../stores/entrants.js';
import { type Mount, mountHost, mountStore, type OpenMount } from '../stores/mount.js';
import { populate, shopSettings } from './shop.js';
import { compareAnswers, openShop, type Visit } from './visit.js';

type Measure = (visit: Visit, mount: Mount) => Promise<Record<string, number>>;

export default defineBenchmark({
  title: 'TPC-W-like transactions on SQLite',
  summary: 'The same SQLite runs the same shop over store.fs and over node:fs. These are not TPC results.',
  needs: [SQL_ENGINE],
  scenario: z.strictObject({
    shop: shopSettings,
    cache: size,
    loads: z.array(positive),
    transactionsAtEachLoad: count,
    transactionsFlatOut: count,
  }),
  contenders: [...VARIANTS],
  async run({ shop, cache, loads, transactionsAtEachLoad, transactionsFlatOut }, run) {
    const image = await buildImage(run, (database) => populate(database, shop));
    const ours = withVariants(run, (variant) => mountStore({ partitions: 1, cacheBytes: cache, variant }));
    const [all, plain] = [ours, { bladefs: ours.bladefs }].map((stores) => ({ ...stores, 'node:fs': mountHost }));
    function compareShops(label: string, mounts: Record<string, OpenMount>, gatherWrites: boolean, measure: Measure) {
      const openers = mapValues(mounts, (open) => openShop(open, { image, shop, gatherWrites }));
      return run.keepingOpen(openers, async (shops) => {
        const figures = await run.compareMany(
          label,
          mapValues(
            shops,
            ({ visit, mount }) =>
              () =>
                measure(visit, mount),
          ),
        );
        compareAnswers(Object.values(shops));
        return figures;
      });
    }

    const table = run.table({
      title: 'Throughput, flat out',
      unit: 'transactions/s',
      rowHeading: "SQLite's writes",
      columnUnits: RATIO_UNITS,
    });
    for (const [writes, gatherWrites] of Object.entries({ gathered: true, single: false })) {
      await run.cell(`flat/${writes}`, async () => {
        const label = `flat out, ${writes} writes`;
        const figures = await compareShops(label, gatherWrites ? all : plain, gatherWrites, async (visit, mount) => {
          const seconds = await secondsOf(() => {
            visit.flatOut(transactionsFlatOut);
            return mount.settle();
          });
          return { rate: transactionsFlatOut / seconds };
        });
        const rates = mapValues(figures, ({ rate }) => rate);
        const rival = { name: 'node:fs', rate: rates['node:fs'].median };
        const what = `transactions with ${writes} writes`;
        table.row(writes, { ...rates, ...judge(run, { what, phase: 'warm', rates, rival, atLeast: 1 }) });
      });
    }

    await run.cell('loads', async () => {
      const figures = await compareShops('rising load', plain, true, async (visit, mount) => {
        const outcome: Record<string, number> = {};
        for (const load of loads) {
          const { mean, p99 } = visit.atLoad(load, transactionsAtEachLoad);
          Object.assign(outcome, { [`mean ${load}`]: mean, [`p99 ${load}`]: p99 });
        }
        await mount.settle();
        return outcome;
      });
      const times = run.table({
        title: 'Response time, with gathered writes',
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
    });
  },
});
