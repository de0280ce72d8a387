/** Synced puts of new keys, beside the peers and a ceiling: the bare log or, for large values, the raw device. */

import { KIB } from '#dist/base/units.js';
import { judge, RATIO_UNITS } from '../harness/goals.js';
import { PHASES, type Phase } from '../harness/result.js';
import type { Run } from '../harness/run.js';
import { sizeLabel } from '../harness/scenario.js';
import type { Contender } from './contenders.js';
import { BARE_LOG, bestPeer, compareRates, entrantsOf } from './contest.js';
import type { PutTask } from './put-subject.js';
import type { Scenario } from './scenario.js';

const RAW_DEVICE = 'raw device';

/** Larger values are bulk work: the disk sets their pace, so they have no cold figure and no variants. */
const isBulk = (sizeBytes: number) => sizeBytes > 64 * KIB;

function goalsOf(sizeBytes: number, callers: number): Partial<Record<Phase, number>> {
  if (isBulk(sizeBytes)) return {};
  if (callers === 1) return { cold: 1, warm: 1.2 };
  if (callers !== 64) return {};
  if (sizeBytes > 4 * KIB) return { cold: 1, warm: 1.5 };
  return { cold: 1.5, warm: sizeBytes > 256 ? 2.5 : 3 };
}

function putEntrants(scenario: Scenario, run: Run, sizeBytes: number, callers: number) {
  const { cache, partitions, put } = scenario;
  const bulk = isBulk(sizeBytes);
  const warmUpSeconds = scenario.compileSeconds ?? put.warmUpSeconds;
  const taskOf = (who?: Pick<Contender, 'kind' | 'variant'>): PutTask => ({
    contender: who && { ...who, partitions, cacheBytes: cache, valueBytes: sizeBytes, loneCaller: callers === 1 },
    sizeBytes,
    callers,
    coldSeconds: bulk ? warmUpSeconds / 2 : scenario.coldSeconds,
    // Plain files have no cache or index to outgrow, and would take a minute to fill.
    fillKeys: who?.kind === 'files' ? 0 : Math.ceil(cache / sizeBytes),
    warmUpSeconds: bulk ? warmUpSeconds / 2 : warmUpSeconds,
    seconds: put.seconds,
    checkedKeys: put.checkedKeys,
  });
  const entrants = entrantsOf(run, { variants: !bulk }, taskOf);
  if (bulk) entrants[RAW_DEVICE] = { task: taskOf() };
  else if (run.includes('log')) entrants[BARE_LOG] = { task: taskOf({ kind: 'log' }) };
  return entrants;
}

export async function measurePuts(scenario: Scenario, run: Run): Promise<void> {
  const table = run.table({
    title: 'Synced puts',
    unit: 'puts/s',
    rowHeading: 'value, callers',
    columnUnits: RATIO_UNITS,
    note: 'The ratio is to the best peer. The bare log has no index, and is no peer. A figure without ± is of one round.',
  });
  for (const callers of scenario.put.callers) {
    for (const sizeBytes of scenario.put.sizes) {
      if (isBulk(sizeBytes) && !scenario.largeValues && !run.picksCells) continue;
      const label = `${sizeLabel(sizeBytes)} ×${callers}`;
      const what = `synced put, ${label}`;
      const all: readonly Phase[] = isBulk(sizeBytes) ? ['warm'] : PHASES;
      await run.phases(`put/${sizeLabel(sizeBytes)}/x${callers}`, all, async (phases) => {
        const module = new URL('put-subject.js', import.meta.url);
        const entrants = putEntrants(scenario, run, sizeBytes, callers);
        for (const [phase, rates] of await compareRates(run, scenario, { label: what, module, entrants, phases })) {
          const atLeast = goalsOf(sizeBytes, callers)[phase];
          const ratios = judge(run, { what, phase, rates, rival: bestPeer(rates), atLeast });
          table.row(`${label}, ${phase}`, { ...rates, ...ratios });
          if (!rates[RAW_DEVICE]) continue;
          const value = rates.bladefs.median / rates[RAW_DEVICE].median;
          run.target({ name: `${what}, of the raw device`, value, unit: '×', atLeast: 0.8 });
        }
      });
    }
  }
}
