/** Transactions: synced transfers between accounts, beside LMDB and SQLite. */

import { z } from 'zod';
import { coldAndWarm } from '../harness/cold-warm.js';
import { judge, RATIO_UNITS } from '../harness/goals.js';
import { PHASES } from '../harness/result.js';
import { defineBenchmark, mapValues } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { hasPeer } from '../stores/peers.js';
import type { BankKind } from './banks.js';
import type { TransferTask } from './subject.js';

const PEERS = ['lmdb', 'sqlite'] as const;

/** Over two partitions half the transfers cross. With `crossing` all do, which has no goal. */
const LAYOUTS: Record<string, { kind: BankKind; atLeast?: number }> = {
  'one partition': { kind: 'one', atLeast: 1.5 },
  'two partitions': { kind: 'spread', atLeast: 1 },
  'two partitions, all crossing': { kind: 'crossing' },
};

export default defineBenchmark({
  title: 'Transactions beside LMDB and SQLite',
  summary: 'Each transfer reads two balances, writes both, and is synced before its caller goes on.',
  scenario: z.strictObject({
    accounts: count.min(2),
    callers: count,
    cache: size,
    coldSeconds: positive,
    warmUpSeconds: positive,
    seconds: positive,
  }),
  contenders: ['peers', ...PEERS],
  async run(settings, run) {
    const peers = PEERS.filter((name) => run.includes(name, 'peers') && hasPeer(name));
    const table = run.table({
      title: `Synced transfers between ${settings.accounts.toLocaleString('en')} accounts, ${settings.callers} callers`,
      unit: 'transfers/s',
      rowHeading: 'bladefs on',
      columnUnits: RATIO_UNITS,
      note: 'The ratio is to the best peer. Each peer commits all the transfers that are waiting in one transaction.',
    });
    const entrant = (kind: BankKind) => ({ task: { ...settings, kind } satisfies TransferTask });
    const entrants = {
      ...mapValues(LAYOUTS, ({ kind }) => entrant(kind)),
      ...Object.fromEntries(peers.map((name) => [name, entrant(name)])),
    };
    await run.phases('transfers', PHASES, async (phases) => {
      const module = new URL('subject.js', import.meta.url);
      for (const [phase, standings] of await coldAndWarm(run, { label: 'transfers', module, entrants, phases })) {
        const ofPeers = Object.fromEntries(peers.map((name) => [name, standings[name].rate]));
        const best = peers.length > 0 ? Math.max(...peers.map((name) => ofPeers[name].median)) : undefined;
        for (const [layout, { atLeast }] of Object.entries(LAYOUTS)) {
          const rates = { bladefs: standings[layout].rate, ...ofPeers };
          const verdict = {
            what: `transfers on ${layout}`,
            phase,
            rates,
            rival: { name: 'the best peer', rate: best },
          };
          const ratios = judge(run, { ...verdict, atLeast: phase === 'warm' ? atLeast : undefined });
          table.row(`${layout}, ${phase}`, { ...rates, ...ratios });
        }
      }
    });
  },
});
