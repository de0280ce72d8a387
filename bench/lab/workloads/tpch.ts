/** The workload `tpch`: each call is the next of the TPC-H-like reports. */

import { described, list } from '#dist/api/options/shapes.js';
import { MIB } from '#dist/base/units.js';
import { SQL_ENGINE } from '../../harness/optional.js';
import { Answers } from '../../sql/dataset.js';
import { populate, REPORTS } from '../../tpch/warehouse.js';
import { count, requestSize } from '../fields.js';
import { defineWorkload } from './kind.js';
import { openSqlWorkload, SQL_MEMORY_BYTES } from './sql.js';

const QUERIES = Object.entries(REPORTS);

export default defineWorkload({
  isSerial: true,
  needs: SQL_ENGINE,
  fields: {
    orders: described('Each takes about 750 bytes. Default: 60,000.', count(1e9)),
    queries: described('Which reports take turns. Default: [1, 2, 3, 4].', list(count(QUERIES.length), 64)),
    sqliteCache: described('Default: 2 MiB.', requestSize),
  },
  settle: (given) => ({ orders: 60_000, queries: [1, 2, 3, 4], sqliteCache: 2 * MIB, ...given }),
  demand: ({ orders, sqliteCache }) => ({ diskBytes: 750 * orders, memoryBytes: SQL_MEMORY_BYTES + sqliteCache }),
  open({ orders, queries, sqliteCache }, site) {
    const answers = new Answers();
    let next = 0;
    return openSqlWorkload(site, {
      journal: 'off',
      cacheBytes: sqliteCache,
      populate: (database) => populate(database, site.seed, orders),
      start: (database) => () => {
        const [name, sql] = QUERIES[queries[next++ % queries.length] - 1];
        answers.check(name, database.run(sql));
      },
    });
  },
});
