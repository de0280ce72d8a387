/** A quiet tenant beside bulk writers on the real disk: bladefs in several set-ups, and two instances of each peer. */
import { z } from 'zod';
import { coldAndWarm, type Entrant, type Standings } from '../harness/cold-warm.js';
import { type Figure, figureOf } from '../harness/figures.js';
import { OTHER_BUILD } from '../harness/goals.js';
import { type Chart, PHASES, type Phase } from '../harness/result.js';
import { defineBenchmark, type Run } from '../harness/run.js';
import { count, positive, size } from '../harness/scenario.js';
import { otherBuild } from '../stores/entrants.js';
import { hasPeer, PEERS, type PeerName } from '../stores/peers.js';
import { scanBesideHotSet } from './scan.js';
import { type IsolationTask, PARTS, type SetUp } from './subject.js';

const scenario = z.strictObject({
  quiet: z.strictObject({ value: size, pauseMs: positive, keys: count }),
  bulk: z.strictObject({ value: size, writers: count, keys: count }),
  /** Of each partition, and of each instance of a peer. */
  cache: size,
  /** How long a new store is timed from its first call. */
  coldSeconds: positive,
  warmUpSeconds: positive,
  /** Where it is set, it replaces `warmUpSeconds`. */
  compileSeconds: positive.optional(),
  /** Of each part of a warm round: the quiet tenant alone, the writers alone, and both. */
  seconds: positive,
  /** The rounds of the peers, and of the set-ups that have no target. */
  sideRounds: count,
  scan: z.strictObject({ timesCache: positive, hotShare: positive }),
});

export type Scenario = z.infer<typeof scenario>;

const REALTIME = { class: 'realtime' } as const;
const SET_UPS: Record<string, SetUp & { label: string }> = {
  realtime: { label: 'bladefs: realtime, own partition', io: REALTIME },
  threads: { label: 'bladefs: the same, writers on a thread', io: REALTIME, writersThread: true },
  default: { label: 'bladefs: default classes' },
  shared: { label: 'bladefs: realtime, one partition', io: REALTIME, onePartition: true },
};

const GOALS = { cold: { mean: 2, p99: 4, kept: 65 }, warm: { mean: 1.6, p99: 2.2, kept: 75 } };

const entrantName = (store: string, part: string) => `${store}, ${part}`;
const storeOf = (entrant: string) => entrant.split(', ')[0];

function entrantsOf(stores: string[], scenario: Scenario, run: Run): Record<string, Entrant<IsolationTask>> {
  const entrants: Record<string, Entrant<IsolationTask>> = {};
  for (const name of stores) {
    for (const coldPart of PARTS) {
      const store = name in PEERS ? (name as PeerName) : (SET_UPS[name] ?? SET_UPS.realtime);
      const task = { store, coldPart, scenario };
      const entrant = otherBuild(run, task)[name] ?? { task };
      entrants[entrantName(name, coldPart)] = { ...entrant, staysCold: coldPart !== 'together' };
    }
  }
  return entrants;
}

/** Round by round, so that drift between the rounds cancels. */
function ratioOf(over: Figure, under: Figure, scale = 1): Figure {
  return figureOf(over.samples.map((sample, round) => (scale * sample) / under.samples[round]));
}

function report(run: Run, phase: Phase, stores: string[], standings: Standings): void {
  const ratios = run.table({
    title: `The quiet tenant's time beside the writers, as a multiple of its time alone, ${phase}`,
    rowHeading: 'store',
    unit: '×',
    columnUnits: { 'writers keep': '%' },
    note: "A peer's writers have a second instance of it, on a thread of their own. A figure without ± is of one round.",
  });
  const figures = run.table({
    title: `The figures behind those ratios, ${phase}`,
    rowHeading: 'store',
    unit: 'ms',
    columnUnits: { 'writers alone': 'MiB/s', 'writers beside': 'MiB/s' },
    chart: 'none',
  });
  const chart: Chart = {
    title: `A quiet tenant's time beside bulk writers, ${phase} (shorter is better)`,
    baseline: 'its time alone',
    groups: [],
  };
  // Warm is reported last, and is the one that the docs draw.
  run.chart = chart;
  for (const name of stores) {
    const all: Record<string, Figure> = Object.assign({}, ...PARTS.map((part) => standings[entrantName(name, part)]));
    const mean = ratioOf(all.meanBeside, all.meanAlone);
    const p99 = ratioOf(all.p99Beside, all.p99Alone);
    const kept = ratioOf(all.rateBeside, all.rateAlone, 100);
    const label = SET_UPS[name]?.label ?? name;
    ratios.row(label, { mean, p99, 'writers keep': kept });
    figures.row(label, {
      'mean alone': all.meanAlone,
      'mean beside': all.meanBeside,
      'p99 alone': all.p99Alone,
      'p99 beside': all.p99Beside,
      'writers alone': all.rateAlone,
      'writers beside': all.rateBeside,
    });
    const bars = Object.entries({ mean, p99 }).map(([series, { median }]) => ({ series, value: median }));
    chart.groups.push({ label, bars });
    if (name !== 'realtime') continue;
    const goals = GOALS[phase];
    const target = (
      row: string,
      { median: value }: Figure,
      goal: { unit: string; atMost?: number; atLeast?: number },
    ) => run.target({ name: `${row}, ${phase}`, row, phase, value, ...goal });
    target("quiet tenant's mean time, of its time alone", mean, { unit: '×', atMost: goals.mean });
    target("quiet tenant's p99, of its p99 alone", p99, { unit: '×', atMost: goals.p99 });
    target('rate that the writers keep', kept, { unit: '%', atLeast: goals.kept });
  }
}

async function quietBesideWriters(scenario: Scenario, run: Run): Promise<void> {
  const candidates = [
    ...Object.keys(SET_UPS).filter((name) => run.includes(name, name === 'realtime' ? 'bladefs' : name)),
    ...Object.keys(PEERS).filter((name) => run.includes(name, 'peers')),
  ];
  const wants = (name: string, phase: Phase) => run.wants(`writers/${name}/${phase}`);
  const stores = candidates
    .filter((name) => PHASES.filter((phase) => wants(name, phase)).length > 0)
    .filter((name) => !(name in PEERS) || hasPeer(name as PeerName));
  if (stores.length === 0) return;
  const phases = PHASES.filter((phase) => stores.some((name) => wants(name, phase)));
  if (run.beside) stores.push(OTHER_BUILD);

  const runsEveryRound = (name: string) => ['realtime', OTHER_BUILD].includes(name) || run.insistsOn(name);
  const results = await coldAndWarm(run, {
    label: 'beside writers',
    module: new URL('subject.js', import.meta.url),
    entrants: entrantsOf(stores, scenario, run),
    phases,
    goesOn: (entrant, { round }) => round < scenario.sideRounds || runsEveryRound(storeOf(entrant)),
  });
  for (const [phase, standings] of results) report(run, phase, stores, standings);
}

export default defineBenchmark({
  title: 'Isolation on one disk',
  summary: 'a quiet tenant beside bulk writers and beside a scan, against two instances of each peer',
  scenario,
  contenders: ['peers', ...Object.keys(PEERS), ...Object.keys(SET_UPS)],
  async run(scenario, run) {
    await quietBesideWriters(scenario, run).catch((error) => run.fail('writers', error));
    await run.phases('scan', ['warm'], () => scanBesideHotSet(scenario, run));
  },
});
