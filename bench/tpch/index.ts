/** The TPC-H-like benchmark: reports on a database larger than the cache. */

import { z } from 'zod';
import { formatSize } from '#dist/base/units.js';
import { mean } from '../harness/figures.js';
import { judge, RATIO_UNITS } from '../harness/goals.js';
import { SQL_ENGINE } from '../harness/optional.js';
import { VARIANTS } from '../harness/result.js';
import { defineBenchmark, mapValues, type Trial } from '../harness/run.js';
import { count, size } from '../harness/scenario.js';
import { verify } from '../harness/workload.js';
import { Database } from '../sql/database.js';
import { Answers, buildImage, installImage } from '../sql/dataset.js';
import { withVariants } from '../stores/entrants.js';
import { mountHost, mountStore, type OpenMount } from '../stores/mount.js';
import { populate, REPORTS } from './warehouse.js';

const ALL = 'all four';
const NO_READAHEAD = 'no-readahead';

export default defineBenchmark({
  title: 'TPC-H-like reports on SQLite',
  summary: 'The same SQLite runs the same reports over store.fs and over node:fs. These are not TPC results.',
  needs: [SQL_ENGINE],
  scenario: z.strictObject({ seed: z.number().int(), orders: count, cache: size, sqliteCache: size, passes: count }),
  contenders: [...VARIANTS, NO_READAHEAD],
  async run({ seed, orders, cache, sqliteCache, passes }, run) {
    const image = await buildImage(run, (database) => populate(database, seed, orders));
    const answers = new Answers();

    function onePass(database: Database): Record<string, number> {
      return mapValues(REPORTS, (sql, name) => {
        const startMs = performance.now();
        const rows = database.run(sql);
        const tookMs = performance.now() - startMs;
        verify(rows.length > 0, `${name} found nothing; the scenario needs more orders`);
        answers.check(name, rows);
        return tookMs;
      });
    }

    const opener = (open: OpenMount, readahead: boolean) => async (directory: string) => {
      const mount = await open(directory);
      const path = `${mount.root}/warehouse.db`;
      await installImage(mount.fs, path, image);
      const onOpen = (fd: number) => mount.client?.fs.setReadahead(fd, readahead);
      const database = await Database.open(mount.fs, path, { journal: 'off', cacheBytes: sqliteCache, onOpen });
      // This pass only warms the compilers and the caches.
      onePass(database);
      const close = () => {
        database.close();
        return mount.close();
      };
      return { database, close };
    };
    const trial =
      ({ database }: { database: Database }): Trial<Record<string, number>> =>
      () => {
        const timed = Array.from({ length: passes }, () => onePass(database));
        const meansMs = mapValues(REPORTS, (_, name) => mean(timed.map((pass) => pass[name])));
        return { ...meansMs, [ALL]: Object.values(meansMs).reduce((sum, ms) => sum + ms) };
      };

    const stores = withVariants(run, (variant) => mountStore({ partitions: 1, cacheBytes: cache, variant }));
    const openers: Record<string, ReturnType<typeof opener>> = {
      ...mapValues(stores, (store) => opener(store, true)),
      ...(run.includes(NO_READAHEAD) && { [NO_READAHEAD]: opener(stores.bladefs, false) }),
      'node:fs': opener(mountHost, true),
    };
    const figures = await run.keepingOpen(openers, (opened) => run.compareMany('reports', mapValues(opened, trial)));
    const table = run.table({
      title: `Time for a report, ${formatSize(image.length)} of data and ${formatSize(cache)} of cache`,
      unit: 'ms',
      rowHeading: 'report',
      columnUnits: RATIO_UNITS,
      note: "The ratios are of speed. The host's page cache has no budget: it holds the whole database for node:fs, and the device file for bladefs.",
    });
    for (const name of [...Object.keys(REPORTS), ALL]) {
      const times = mapValues(figures, (figure) => figure[name]);
      const rates = mapValues(times, ({ median }) => ({ median: 1 / median }));
      const rival = { name: 'node:fs', rate: rates['node:fs'].median };
      const atLeast = name === ALL ? 1 : undefined;
      table.row(name, {
        ...times,
        ...judge(run, { what: 'speed of all four reports', phase: 'warm', rates, rival, atLeast }),
      });
    }
  },
});
