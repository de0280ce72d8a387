/** The workload `tpcw`: each call is one transaction of the TPC-W-like shop, with a sync for each commit. */

import { described, number, object } from '#dist/api/options/shapes.js';
import { coded } from '#dist/base/errors.js';
import { MIB } from '#dist/base/units.js';
import { SQL_ENGINE } from '../../harness/optional.js';
import { populate, Shoppers } from '../../tpcw/shop.js';
import { count, requestSize } from '../fields.js';
import { defineWorkload } from './kind.js';
import { openSqlWorkload, SQL_MEMORY_BYTES } from './sql.js';

const weight = number(0, 1e6, 'integer');
const mix = object({ browse: weight, cart: weight, order: weight });

export default defineWorkload({
  isSerial: true,
  needs: SQL_ENGINE,
  fields: {
    items: described('Default: 10,000.', count(1e9)),
    customers: described('Default: 20,000.', count(1e9)),
    mix: described('The weight of each kind of transaction. Default: 50, 30 and 20.', mix),
    sqliteCache: described('Default: 2 MiB.', requestSize),
    checkpointPages: described("The length of SQLite's log at which it checkpoints. Default: 1,000.", count(1e7)),
  },
  settle(given, what) {
    const weights = { browse: 0, cart: 0, order: 0, ...(given.mix ?? { browse: 50, cart: 30, order: 20 }) };
    if (!Object.values(weights).some(Boolean)) throw coded('EINVAL', `${what}.mix needs a weight above zero`);
    return { items: 10_000, customers: 20_000, sqliteCache: 2 * MIB, checkpointPages: 1000, ...given, mix: weights };
  },
  demand: ({ items, customers, checkpointPages, sqliteCache }) => ({
    diskBytes: 550 * items + 700 * customers + 4200 * checkpointPages + 64 * MIB,
    memoryBytes: SQL_MEMORY_BYTES + sqliteCache,
  }),
  open(settings, site) {
    const shop = { ...settings, seed: site.seed };
    return openSqlWorkload(site, {
      journal: 'wal',
      gatherWrites: true,
      cacheBytes: shop.sqliteCache,
      populate: (database) => populate(database, shop),
      start(database) {
        database.exec(`PRAGMA wal_autocheckpoint = ${shop.checkpointPages}`);
        const shoppers = new Shoppers(database, shop);
        return () => shoppers.next();
      },
    });
  },
});
