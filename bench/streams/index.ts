/** The bandwidth reservation experiments, on the modelled hard disk and, scaled, on the real one. */
import { BLOCK_BYTES } from '#dist/base/limits.js';
import { defineBenchmark, type Run } from '../harness/run.js';
import { seededRandom, verify } from '../harness/workload.js';
import { loneOnModel, loneOnRealDisk } from './lone.js';
import { BEST_EFFORT, MIB, reserving, type Scenario, scenario } from './scenario.js';
import { type Mix, modelTestbed, realTestbed, runOnModel, type Testbed } from './testbeds.js';

/** More small streams than any disk here admits, so that admission sets their number. */
const OFFERED_SMALL_STREAMS = 200;

/** `phase` gives each stream's start as a share of the period. */
function periodicMix({ periodic, call }: Scenario, smallStreams: number, speedUp: number, phase = () => 0): Mix {
  const periodMs = periodic.periodMs / speedUp;
  const stream = (rate: number) => ({
    io: reserving(rate * speedUp, periodMs),
    callBytes: Math.round((rate * periodic.periodMs) / 1000),
    periodMs,
    phaseMs: phase() * periodMs,
  });
  const times = <T>(length: number, make: () => T) => Array.from({ length }, make);
  return [
    ...times(periodic.largeStreams, () => stream(periodic.largeRate)),
    ...times(smallStreams, () => stream(periodic.smallRate)),
    ...times(periodic.scatteredReaders, () => ({ io: BEST_EFFORT, callBytes: BLOCK_BYTES, scattered: true })),
    ...times(periodic.streamingReaders, () => ({ io: BEST_EFFORT, callBytes: call })),
  ];
}

/** The most streams that miss no deadline, with admission control off. */
function capacity(scenario: Scenario, elevator: boolean, staggered: boolean, seed: number): number {
  for (let small = 0; ; small++) {
    const mix = periodicMix(scenario, small + 1, 1, staggered ? seededRandom(~seed) : undefined);
    if (runOnModel(scenario, mix, { seed, elevator, admission: false }).late > 0)
      return scenario.periodic.largeStreams + small;
  }
}

async function elevatorAgainstFifo(scenario: Scenario, run: Run): Promise<void> {
  const table = run.table({
    title: 'Streams carried without a missed deadline, on the modelled hard disk',
    rowHeading: 'streams read',
    unit: 'streams',
    columnUnits: { gain: '×' },
    note: 'Admission control is off. The spread is over placements of the streams. Published: 29 and 34.',
  });
  for (const [label, staggered] of [
    ['all at once', false],
    ['at random phases', true],
  ] as const) {
    const streams = await run.compare(
      `capacity, ${label}`,
      {
        FIFO: (_, round) => capacity(scenario, false, staggered, round + 1),
        elevator: (_, round) => capacity(scenario, true, staggered, round + 1),
      },
      scenario.periodic.placements,
    );
    const gain = streams.elevator.median / streams.FIFO.median;
    table.row(label, { ...streams, gain });
    run.target({
      name: `elevator over FIFO, reading ${label}`,
      row: 'elevator over FIFO, reading',
      part: label,
      value: gain,
      unit: '×',
      atLeast: 1.17,
    });
  }
}

async function reservations(scenario: Scenario, bed: Testbed, run: Run): Promise<void> {
  const { label, speedUp } = bed;
  const callBytes = scenario.call;
  const deadlineMs = scenario.periodic.periodMs / speedUp;
  const greedy = { io: BEST_EFFORT, callBytes };
  const reserved = (rate: number) => ({ io: reserving(rate * speedUp, deadlineMs), callBytes });
  const mibOf = (rate: number) => (rate * speedUp) / MIB;
  const periodMs = (1000 * callBytes) / (scenario.underused.usedRate * speedUp);
  async function ratesOf(mix: Mix, seed: number): Promise<number[]> {
    const { mibPerSecond } = await bed.run(mix, seed);
    verify(mibPerSecond.length === mix.length, `the ${label} admits the reservations of this scenario`);
    return mibPerSecond;
  }
  const total = async (first: Mix[number], seed: number) =>
    (await ratesOf([{ ...first, periodMs }, greedy, greedy], seed)).reduce((sum, rate) => sum + rate);

  const { all } = await run.compareMany(`reservations, ${label}`, {
    async all(_, round) {
      const seed = round + 1;
      const { admitted, late } = await bed.run(periodicMix(scenario, OFFERED_SMALL_STREAMS, speedUp), seed);
      const [held, beside] = await ratesOf([reserved(scenario.greedyRate), greedy], seed);
      const pair = await ratesOf([reserved(scenario.pairRate), reserved(scenario.pairRate)], seed);
      const [slower, faster] = pair.toSorted((a, b) => a - b);
      const withReservation = await total(reserved(scenario.underused.reservedRate), seed);
      const without = await total(greedy, seed);
      return {
        admitted,
        late,
        held,
        beside,
        slower,
        faster,
        apart: 100 * (faster / slower - 1),
        withReservation,
        without,
      };
    },
  });

  const table = run.table({
    title: `Reservations on the ${label}`,
    rowHeading: 'experiment',
    unit: 'MiB/s',
    chart: 'none',
    note: bed.isModel
      ? undefined
      : `Rates are ${speedUp}× those on the model, and periods and deadlines that much shorter.`,
  });
  table.row('periodic streams admitted', { result: all.admitted }, 'streams');
  table.row('their late calls', { result: all.late }, 'calls');
  table.row(`greedy, reserving ${mibOf(scenario.greedyRate)} MiB/s`, { result: all.held });
  table.row('the best-effort reader beside it', { result: all.beside });
  table.row(`two greedy, reserving ${mibOf(scenario.pairRate)} MiB/s each: the slower`, { result: all.slower });
  table.row('the faster', { result: all.faster });
  table.row(`total with ${mibOf(scenario.underused.reservedRate)} MiB/s reserved and partly used`, {
    result: all.withReservation,
  });
  table.row('total without the reservation', { result: all.without });

  const offRate = 100 * Math.abs(all.held.median / mibOf(scenario.greedyRate) - 1);
  if (bed.isModel)
    run.target({ name: `late calls of admitted streams, ${label}`, value: all.late.max, unit: 'calls', atMost: 0 });
  const target = (row: string, value: number, atMost: number) =>
    run.target({ name: `${row}, ${label}`, row, part: label, value, unit: '%', atMost });
  target('greedy reserved stream off its rate', offRate, 5);
  target('two equal greedy streams apart', all.apart.median, 10);
}

export default defineBenchmark({
  title: 'Reserved streams',
  summary: 'reservations, deadlines and fair sharing, on a modelled hard disk and on the real one',
  scenario,
  usesInternals: true,
  async run(scenario, run) {
    if (run.wants('model/capacity')) await elevatorAgainstFifo(scenario, run);
    if (run.wants('model/reservations')) await reservations(scenario, modelTestbed(scenario), run);
    if (run.wants('model/lone')) loneOnModel(scenario, run);
    if (run.wants('real/reservations')) {
      const bed = await realTestbed(scenario, await run.directory());
      await reservations(scenario, bed, run).finally(() => bed.store.close());
    }
    if (run.wants('real/lone')) await loneOnRealDisk(scenario, run);
  },
});
