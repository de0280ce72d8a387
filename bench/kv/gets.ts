/** Gets of random keys: with the data in the cache, and with several times more data than cache. */

import { KIB } from '#dist/base/units.js';
import { judge, RATIO_UNITS } from '../harness/goals.js';
import { PHASES, type Phase } from '../harness/result.js';
import type { Run } from '../harness/run.js';
import { sizeLabel } from '../harness/scenario.js';
import { bestPeer, compareRates, entrantsOf } from './contest.js';
import type { GetTask } from './get-subject.js';
import type { Scenario } from './scenario.js';

const MODULE = new URL('get-subject.js', import.meta.url);

function goalsOf(call: 'get' | 'getInto', sizeBytes: number): Partial<Record<Phase, number>> {
  if (call === 'getInto') return { warm: 2 };
  if (sizeBytes > 64 * KIB) return {};
  return sizeBytes > 4 * KIB ? { cold: 1, warm: 1.1 } : { cold: 1.3, warm: 2 };
}

export async function measureCachedGets(scenario: Scenario, run: Run, call: 'get' | 'getInto'): Promise<void> {
  const { cache, partitions, get } = scenario;
  const table = run.table({
    title: `Cached reads with an awaited ${call}, one caller`,
    unit: 'gets/s',
    rowHeading: 'value',
    columnUnits: RATIO_UNITS,
    note: 'The ratio is to the best peer. Every peer reads synchronously, which is its fastest way, and copies.',
  });
  for (const valueBytes of scenario[call].sizes) {
    const label = sizeLabel(valueBytes);
    const what = `cached ${call}, ${label}`;
    const goals = goalsOf(call, valueBytes);
    if (!goals.warm && !scenario.largeValues && !run.picksCells) continue;
    await run.phases(`${call}/${label}`, goals.cold ? PHASES : ['warm'], async (phases) => {
      const warmUpSeconds = scenario.compileSeconds ?? get.warmUpSeconds;
      const entrants = entrantsOf<GetTask>(run, { variants: goals.warm !== undefined }, (who) => ({
        contender: { ...who, partitions, cacheBytes: cache, valueBytes },
        call: who.kind === 'bladefs' ? call : 'getSync',
        keys: Math.max(1, Math.min(get.keys, Math.floor(cache / 4 / valueBytes))),
        callers: 1,
        coldSeconds: goals.cold ? scenario.coldSeconds : 2 * warmUpSeconds,
        warmUpSeconds,
        seconds: get.seconds,
      }));
      if (call === 'get' && run.includes('getSync'))
        entrants.getSync = { task: { ...entrants.bladefs.task, call: 'getSync' } };
      const contest = { label: what, module: MODULE, entrants, phases };
      for (const [phase, rates] of await compareRates(run, scenario, contest)) {
        const ratios = judge(run, { what, phase, rates, rival: bestPeer(rates), atLeast: goals[phase] });
        table.row(`${label}, ${phase}`, { ...rates, ...ratios });
      }
    });
  }
}

export async function measureUncachedGets(scenario: Scenario, run: Run): Promise<void> {
  const { size, cache, data, callers, seconds } = scenario.uncached;
  const entrants = entrantsOf<GetTask>(run, { variants: false }, (who) => ({
    contender: { ...who, partitions: scenario.partitions, cacheBytes: cache, valueBytes: size },
    call: 'get',
    keys: Math.ceil(data / size),
    callers,
    coldSeconds: seconds,
    warmUpSeconds: scenario.compileSeconds ?? seconds,
    seconds,
  }));
  const label = `${sizeLabel(size)} ×${callers}`;
  const what = `get beyond the cache, ${label}`;
  // The goals name their peers, so those must run every round.
  const everyRound = { ...scenario, reach: 0 };
  const [[, rates]] = await compareRates(run, everyRound, { label: what, module: MODULE, entrants, phases: ['warm'] });
  run
    .table({
      title: `Gets with ${sizeLabel(data)} of data and ${sizeLabel(cache)} of cache`,
      unit: 'gets/s',
      rowHeading: 'value, callers',
      note: "The host's page cache holds every contender's files. lmdb and sqlite map theirs, and block the caller while they read.",
    })
    .row(label, rates);
  for (const [peer, atLeast] of Object.entries({ leveldb: 1, files: 3 })) {
    if (!rates[peer]) continue;
    const value = rates.bladefs.median / rates[peer].median;
    run.target({ name: `${what}, of ${peer}`, row: what, part: `of ${peer}`, value, unit: '×', atLeast });
  }
}
