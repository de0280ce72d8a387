/** Who runs in a cell of the key-file benchmark, and for how many rounds. */

import { type Contest, coldAndWarm, type Entrant } from '../harness/cold-warm.js';
import { bestOf, type Figure } from '../harness/figures.js';
import { OTHER_BUILD } from '../harness/goals.js';
import type { Phase } from '../harness/result.js';
import { mapValues, type Run } from '../harness/run.js';
import { otherBuild, withVariants } from '../stores/entrants.js';
import { hasPeer, PEERS, type PeerName } from '../stores/peers.js';
import type { Contender } from './contenders.js';
import type { Scenario } from './scenario.js';

export const BEST_PEER = 'the best peer';
export const BARE_LOG = 'bare log (ceiling)';

export type Rates = Record<string, Figure>;

/** The peers that are installed, and not left out. */
export function peersOf(run: Run): PeerName[] {
  return (Object.keys(PEERS) as PeerName[]).filter((name) => run.includes(name, 'peers') && hasPeer(name));
}

export function bestPeer(rates: Rates): { name: string; rate?: number } {
  const peers = Object.entries(rates).filter(([name]) => name in PEERS);
  return {
    name: BEST_PEER,
    rate: peers.length > 0 ? bestOf(Object.fromEntries(peers)).figure.median : undefined,
  };
}

/** bladefs, its variants if the cell has a goal for them, and the peers. */
export function entrantsOf<Task>(
  run: Run,
  { variants }: { variants: boolean },
  taskOf: (who: Pick<Contender, 'kind' | 'variant'>) => Task,
): Record<string, Entrant<Task>> {
  const ours = withVariants(run, (variant) => ({ task: taskOf({ kind: 'bladefs', variant }) }));
  return {
    ...(variants ? ours : { bladefs: ours.bladefs }),
    ...otherBuild(run, ours.bladefs.task),
    ...Object.fromEntries(peersOf(run).map((kind) => [kind, { task: taskOf({ kind }) }])),
  };
}

/** bladefs and whichever peers could be the best run every round. The others are spared some, to save time. */
export async function compareRates<Task>(
  run: Run,
  { reach, sideRounds }: Scenario,
  contest: Contest<Task>,
): Promise<Array<[Phase, Rates]>> {
  const results = await coldAndWarm(run, {
    ...contest,
    goesOn(name, { phase, round, standings }) {
      if (name === 'bladefs' || name === OTHER_BUILD || run.insistsOn(name === BARE_LOG ? 'log' : name)) return true;
      if (!(name in PEERS)) return round < sideRounds || (phase === 'warm' && name !== BARE_LOG);
      return standings[name].rate.max >= reach * bestPeer(mapValues(standings, ({ rate }) => rate)).rate!;
    },
  });
  return [...results].map(([phase, standings]) => [phase, mapValues(standings, ({ rate }) => rate)]);
}
